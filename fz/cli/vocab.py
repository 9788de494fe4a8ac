"""`fz vocab`."""

import json
import re
from dataclasses import asdict
from pathlib import Path

from fz.cli.codec import read_codec
from fz.cli.parser import Parser, read_settings
from fz.cli.source import add_source_arguments
from fz.codec.codec import PRESETS
from fz.codec.vocabulary import check_vocab_size
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.terminal import note, print_table
from fz.vocab.measuring import MAX_DOCUMENTS, VocabularyRow, measure_vocabularies

_CODEC = re.compile(r"\{[^}]*\}?|[^,\s]+")  # flags in braces have commas of their own
_HEADER = [
    "Codec",
    "Vocabulary at\nexhaustion",
    "Chars/token at\nexhaustion",
    "Chars/token\nat {size:,}",
    "Operator\ntokens",
    "Variant\nentries",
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
    codecs = {name: read_codec(name) for name in _CODEC.findall(arguments.codecs) or [""]}
    for codec in codecs.values():
        check_vocab_size(codec, arguments.vocab_size)
    if arguments.plot:
        from fz.vocab import plot

        plot.plot_format(Path(arguments.plot).expanduser())

    corpus = stage(read_settings(Source, arguments))
    rows = measure_vocabularies(corpus, codecs, arguments.vocab_size, curve=bool(arguments.plot))
    if arguments.json:
        print(json.dumps({name: asdict(rows[name]) for name in codecs}, indent=1))
    else:
        header = [title.format(size=arguments.vocab_size) for title in _HEADER]
        print_table(header, [[name, *_cells(row, name != "baseline")] for name, row in rows.items()])
    if short := [name for name, row in rows.items() if row.vocab_size < arguments.vocab_size]:
        note(f"The merges run out below {arguments.vocab_size:,} entries for: {', '.join(short)}.")
    if arguments.plot:
        plot.plot_vocabularies(rows, corpus.name, Path(arguments.plot).expanduser())
        note(f"Drew {arguments.plot}")


def _cells(row: VocabularyRow, compared: bool) -> list[str]:
    figures = [
        (f"{row.exhaustion_vocab:,}", row.exhaustion_vocab_change_pct),
        (f"{row.exhaustion_chars_per_token:.3f}", row.exhaustion_chars_per_token_change_pct),
        (f"{row.chars_per_token:.3f}", row.chars_per_token_change_pct),
    ]
    cells = [f"{value} {change:+5.1f}%" if compared else f"{value}      –" for value, change in figures]
    return [*cells, f"{row.operator_tokens_pct:.1f}%", f"{row.variant_entries_pct:.1f}%"]
