"""`fz tokenizer train`."""

from pathlib import Path

from fz.cli.parser import Parser, output_folder, read_settings
from fz.cli.source import add_source_arguments
from fz.codec import Tokenizer
from fz.codec.tokenizer import FILE_NAME, tokenizer_state
from fz.data.settings import TokenizerSettings
from fz.data.staged.staging import stage
from fz.data.tokenizer_cache import learn_tokenizer
from fz.errors import FzError
from fz.terminal import printable


def tokenizer(argv: list[str]) -> None:
    """Run `fz tokenizer`."""
    if argv[:1] not in (["train"], ["-h"], ["--help"]):
        raise FzError("`fz tokenizer` has one action. Run `fz tokenizer train SOURCE`.")
    parser = Parser("tokenizer train", "Learn the tokenizer that `fz fit` would, and save it.")
    add_source_arguments(parser, TokenizerSettings)
    parser.add_argument("--output", type=str | None, help="The folder. By default tokenizers/SOURCE-CODEC-SIZE.")
    parser.add_argument("--overwrite", action="store_true", help="Replace another tokenizer in that folder.")
    arguments = parser.parse_args(argv[1:] if argv[0] == "train" else argv)
    settings = read_settings(TokenizerSettings, arguments)
    output = output_folder(arguments.output)
    corpus = stage(settings)
    learned = learn_tokenizer(corpus, settings)
    folder = output or Path(f"tokenizers/{corpus.name}-{learned.codec.name}-{settings.vocab_size}")
    is_protected = (folder / FILE_NAME).exists() and not arguments.overwrite
    if is_protected and tokenizer_state(Tokenizer.load(folder)) != tokenizer_state(learned):
        raise FzError(f"{folder} holds another tokenizer. Choose another --output, or add --overwrite.")
    learned.save(folder)
    print(printable(f"Saved {learned.vocab_size:,} tokens over the {learned.codec.name} codec in {folder}"))
