"""`fz vocab` and `fz tokenizer train`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fz.cli.codec import read_codec
from fz.cli.parser import Parser, add_source_arguments, output_folder, read_settings
from fz.codec.codec import PRESETS
from fz.data.settings import TokenizerSettings
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.data.tokenizer_cache import learn_tokenizer
from fz.data.vocabulary_costs import MAX_DOCUMENTS, RARE_USES, VocabularyRow, measure_vocabularies
from fz.errors import FzError
from fz.runtime.terminal import note, print_table, printable
from fz.tokenizers.bpe import Tokenizer
from fz.tokenizers.interface import FILE_NAME
from fz.tokenizers.vocabulary import check_vocab_size

_SIZE_HEADER = [
    "Codec",
    "Vocabulary at\nexhaustion",
    "Chars/token at\nexhaustion",
    "Chars/token\nat {size:,}",
    "Operator\ntokens",
    "Variant\nentries",
]
_USE_HEADER = [
    "Codec",
    "Bytes/token\nat {size:,}",
    "The same,\nupper-cased",
    "The same,\nno accents",
    "Rare\nentries",
    "Unused\nentries",
]


def vocab(argv: list[str]) -> None:
    """Run `fz vocab`."""
    parser = Parser("vocab", "Measure vocabulary size and sequence length for each codec, against baseline.")
    add_source_arguments(parser)
    parser.set_defaults(max_documents=MAX_DOCUMENTS)
    parser.add_argument(
        "--codecs", default=",".join(PRESETS), help="Presets, or flags like '{repeat: false}', with commas."
    )
    parser.add_argument(
        "--vocab_size", type=int, default=16_000, help="The size at which to measure, beside exhaustion."
    )
    parser.add_argument("--plot", nargs="?", const="vocab.png", help="Draw the curves into this file, or vocab.png.")
    parser.add_argument("--json", action="store_true", help="Print only the JSON.")
    arguments = parser.parse_args(argv)
    codecs = {name: read_codec(name) for name in _listed(arguments.codecs) or [""]}
    for codec in codecs.values():
        check_vocab_size(codec, arguments.vocab_size)
    if arguments.plot:
        from fz.data import vocabulary_plot as plot

        plot.plot_format(Path(arguments.plot).expanduser())

    corpus = stage(read_settings(Source, arguments))
    rows = measure_vocabularies(corpus, codecs, arguments.vocab_size, curve=bool(arguments.plot))
    if arguments.json:
        print(json.dumps({name: asdict(rows[name]) for name in codecs}, indent=1))
    else:
        _print_tables(rows, arguments.vocab_size)
    if short := [name for name, row in rows.items() if row.vocab_size < arguments.vocab_size]:
        note(f"The merges run out below {arguments.vocab_size:,} entries for: {', '.join(short)}.")
    if arguments.plot:
        plot.plot_vocabularies(rows, corpus.name, Path(arguments.plot).expanduser())
        note(f"Drew {arguments.plot}")


def _listed(codecs: str) -> list[str]:
    """Cut a list at its own commas. Flags in braces have commas too, and patterns may have anything."""
    import yaml

    try:
        sequence: Any = yaml.compose(f"[{codecs}]")
    except yaml.YAMLError:
        raise FzError(f"Cannot read the codecs {codecs!r}. Write them like 'paper,{{repeat: false}}'.") from None
    texts = [codecs[entry.start_mark.index - 1 : entry.end_mark.index - 1] for entry in sequence.value]
    return [name for text in texts for name in ([text] if text.startswith("{") else text.split())]


def _print_tables(rows: dict[str, VocabularyRow], size: int) -> None:
    for titles, cells in ((_SIZE_HEADER, _size_cells), (_USE_HEADER, _use_cells)):
        print_table([title.format(size=size) for title in titles], [[name, *cells(row)] for name, row in rows.items()])
        print()
    print(f"Lengths are on held-out text. A rare entry occurs 1 to {RARE_USES - 1} times in the training text.")
    for name, row in rows.items():
        if row.dropped_flags:
            print(printable(f"{name} does without {', '.join(row.dropped_flags)}: no gain on this text."))


def _size_cells(row: VocabularyRow) -> list[str]:
    return [
        _compared(row.exhaustion_vocab, ",", row.exhaustion_vocab_change_pct),
        _compared(row.exhaustion_chars_per_token, ".3f", row.exhaustion_chars_per_token_change_pct),
        _compared(row.chars_per_token, ".3f", row.chars_per_token_change_pct),
        f"{row.operator_tokens_pct:.1f}%",
        f"{row.variant_entries_pct:.1f}%",
    ]


def _use_cells(row: VocabularyRow) -> list[str]:
    return [
        _compared(row.bytes_per_token, ".3f", row.bytes_per_token_change_pct),
        _compared(row.upper_bytes_per_token, ".3f", row.upper_bytes_per_token_change_pct),
        _compared(row.unaccented_bytes_per_token, ".3f", row.unaccented_bytes_per_token_change_pct),
        f"{row.rare_entries:,}",
        f"{row.unused_entries:,}",
    ]


def _compared(value: float | None, spec: str, change_pct: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:{spec}} {change_pct:+5.1f}%" if change_pct else f"{value:{spec}}      –"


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
    if is_protected and Tokenizer.load(folder).state() != learned.state():
        raise FzError(f"{folder} holds another tokenizer. Choose another --output, or add --overwrite.")
    learned.save(folder)
    print(printable(f"Saved {learned.vocab_size:,} tokens over the {learned.codec.name} codec in {folder}"))
