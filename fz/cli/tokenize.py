"""`fz tokenize`."""

from pathlib import Path

from fz.cli.parser import Parser, add_source_arguments, output_folder, read_settings, refuse_flags
from fz.codec.codec import PRESETS
from fz.data.settings import TokenizerSettings
from fz.errors import FzError
from fz.runtime.child_process import num_cores
from fz.runtime.terminal import note, print_table, printable
from fz.tokenizers.loading import LEARNING_SIZES, unused_beside


def tokenize(argv: list[str]) -> None:
    """Write a source as shards of token ids, for another trainer. The same command again goes on where it stopped."""
    parser = Parser("tokenize", tokenize.__doc__)
    add_source_arguments(parser, TokenizerSettings, "codec")
    add = parser.add_argument
    add(
        "--tokenizer",
        required=True,
        help="A run, a tokenizer by folder, file or name on the hub, or a preset to learn.",
    )
    add("--output", required=True, help="The folder to make.")
    add("--format", default="flat", choices=["flat", "megatron"], help="Files of ids alone, or with Megatron's index.")
    add("--workers", type=int, default=num_cores(), help="Processes that stage and encode. By default one a core.")
    arguments = parser.parse_args(argv)
    name, folder = arguments.tokenizer, output_folder(arguments.output)
    if not name or not folder:
        raise FzError("--tokenizer and --output must not be empty.")
    is_preset = name in PRESETS and not Path(name).exists()
    unused = () if is_preset else unused_beside(name)
    refuse_flags(argv, unused, f"the tokenizer {name} is not learned here")
    refuse_flags(argv, LEARNING_SIZES if is_preset and name == "bytes" else (), "the codec bytes learns nothing")
    arguments.codec = name if is_preset else "baseline"
    settings = read_settings(TokenizerSettings, arguments)

    from fz.data.staged.staging import stage
    from fz.data.tokenizer_cache import given_tokenizer, learn_tokenizer
    from fz.export.shards import write_shards

    corpus = stage(settings, workers=arguments.workers)
    tokenizer = learn_tokenizer(corpus, settings) if is_preset else given_tokenizer(name, corpus, settings, note)
    meta = write_shards(corpus, tokenizer, folder, arguments.format, arguments.workers)
    keys = ("num_documents", "num_tokens", "num_bytes")
    rows = [[split, *(f"{meta[split][key]:,}" for key in keys)] for split in ("train", "validation")]
    print_table(["split", "documents", "tokens", "bytes of text"], rows)
    print(printable(f"\nThe ids are in {folder}, as {meta['dtype']}. Its meta.json lists the files."))
