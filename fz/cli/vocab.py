"""`fz vocab` and `fz tokenizer train`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fz.cli.codec import read_codec
from fz.cli.parser import Parser, add_source_arguments, flag_names, output_folder, read_settings, refuse_flags
from fz.codec.codec import PRESETS, Codec, codec_setting
from fz.data.settings import TokenizerSettings
from fz.data.sources.source import Source
from fz.data.staged.staging import stage
from fz.data.tokenizer_cache import learn_tokenizer
from fz.errors import FzError
from fz.models.settings import SIZES, ModelSettings
from fz.runtime.terminal import note, print_table, printable
from fz.study.shortlist import MAX_DOCUMENTS, RARE_USES, Shortlist, VocabularyRow
from fz.tokenizers.bpe import Tokenizer
from fz.tokenizers.interface import FILE_NAME
from fz.tokenizers.loading import LEARNING_SIZES
from fz.tokenizers.vocabulary import check_vocab_size

_SIZE_HEADER = [
    "Codec",
    "Vocabulary at\nexhaustion",
    "Chars/token at\nexhaustion",
    "Chars/token\nat {size}",
    "Operator\ntokens",
    "Variant\nentries",
]
_USE_HEADER = [
    "Codec",
    "Bytes/token\nat {size}",
    "The same,\nupper-cased",
    "The same,\nno accents",
    "Rare\nentries",
    "Unused\nentries",
]


def vocab(argv: list[str]) -> None:
    """Run `fz vocab`."""
    parser = Parser("vocab", "Set tokenizers side by side without training: their length, cost and unused entries.")
    add_source_arguments(parser)
    parser.set_defaults(max_documents=MAX_DOCUMENTS)
    parser.add_argument(
        "--codecs", default=",".join(PRESETS), help="Presets, or flags like '{repeat: false}', with commas."
    )
    parser.add_argument("--tokenizers", default="", help="Tokenizers by folder, file or name on the hub, with commas.")
    parser.add_argument("--vocab_size", default="16000", help="The sizes at which to measure each codec, with commas.")
    parser.add_argument("--model_size", default="small", choices=list(SIZES), help="The model whose cost is counted.")
    parser.add_argument("--plot", nargs="?", const="vocab.png", help="Draw the curves into this file, or vocab.png.")
    parser.add_argument("--json", action="store_true", help="Print only the JSON.")
    arguments = parser.parse_args(argv)
    codecs = {name: read_codec(name) for name in _listed(arguments.codecs) or [""]}
    sizes, others = _sizes(arguments.vocab_size), list(filter(None, map(str.strip, arguments.tokenizers.split(","))))
    for codec in codecs.values():
        check_vocab_size(codec, sizes[0])
    if presets := [name for name in others if name in PRESETS]:
        raise FzError(f"{presets[0]} is a preset. Give it under --codecs, or a folder of that name as ./{presets[0]}.")
    if arguments.plot:
        from fz.study.report import vocabulary_plot as plot

        plot.plot_format(Path(arguments.plot).expanduser())
    source = read_settings(Source, arguments)
    corpus = stage(source)
    shortlist = Shortlist(corpus, codecs, sizes, others)
    shortlist.measure(ModelSettings(size=arguments.model_size))
    if not arguments.json:
        stated = {f"data.{name}": getattr(source, name) for name in flag_names(argv) if name in vars(source)}
        _print_shortlist(shortlist, arguments.model_size, source.source, stated)
    shortlist.exhaust(curve=bool(arguments.plot))
    rows, candidates = shortlist.rows, shortlist.candidates
    if arguments.json:
        asked = [name for family in (*codecs, *others) for name in rows if candidates[name].family == family]
        print(json.dumps({name: asdict(rows[name]) for name in asked}, indent=1))
    else:
        _print_tables(shortlist, f"{sizes[0]:,}" if len(sizes) == 1 and not others else "its size")
    learned = [name for name, own in candidates.items() if own.codec and own.codec.algorithm != "bytes"]
    if short := [name for name in learned if rows[name].vocab_size < (candidates[name].size or 0)]:
        note(f"The merges run out below the size asked for: {', '.join(short)}.")
    if arguments.plot:
        plot.plot_vocabularies(shortlist, corpus.name, arguments.model_size, Path(arguments.plot).expanduser())
        note(f"Drew {arguments.plot}")


def _sizes(listed: str) -> list[int]:
    try:
        return sorted({int(size) for size in str(listed).split(",")})
    except ValueError:
        raise FzError(f"--vocab_size takes whole numbers with commas between them, not {listed!r}.") from None


def _print_shortlist(shortlist: Shortlist, model_size: str, source: str, settings: dict[str, Any]) -> None:
    import yaml

    rows = sorted(shortlist.rows.items(), key=lambda pair: pair[1].flops_per_byte)
    print_table(
        ["Tokenizer", "Entries", "Bytes/token", "Text comes\nback", "Unused\nentries", f"MFLOPs/byte\n({model_size})"],
        [[name, *_shortlist_cells(row)] for name, row in rows],
    )
    for name, row in rows:
        if row.idle_rules:
            print(printable(f"{name} is no candidate: {', '.join(row.idle_rules)} never fires on the held-out text."))
    arms: list[Any] = []
    for number, (family, codec, _) in enumerate(shortlist.cheapest(3)):
        own = {"codec": codec_setting(codec)} if codec else {"tokenizer": family}
        arms.append(family if family in PRESETS else {"name": f"candidate-{number}", **own})
    study = yaml.safe_dump(
        {"extends": "best", "sources": [source], "codecs": arms} | ({"settings": settings} if settings else {}),
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
    print("\nCheap is not good: a tokenizer that costs less may give a worse model, and only training can tell.")
    print("To decide among the cheapest, save this as shortlist.yaml and run `fz compare --config shortlist.yaml`:")
    print(f"\n{printable(study)}", flush=True)


def _shortlist_cells(row: VocabularyRow) -> list[str]:
    length, comes_back = f"{row.bytes_per_token:.3f}", "yes" if row.lossless else "NO"
    return [f"{row.vocab_size:,}", length, comes_back, f"{row.unused_entries:,}", f"{row.flops_per_byte / 1e6:,.1f}"]


def _listed(codecs: str) -> list[str]:
    """Cut a list at its own commas. Flags in braces have commas too, and patterns may have anything."""
    import yaml

    try:
        sequence: Any = yaml.compose(f"[{codecs}]")
    except yaml.YAMLError:
        raise FzError(f"Cannot read the codecs {codecs!r}. Write them like 'paper,{{repeat: false}}'.") from None
    texts = [codecs[entry.start_mark.index - 1 : entry.end_mark.index - 1] for entry in sequence.value]
    return [name for text in texts for name in ([text] if text.startswith("{") else text.split())]


def _print_tables(shortlist: Shortlist, size: str) -> None:
    rows = shortlist.rows
    for titles, cells in ((_SIZE_HEADER, _size_cells), (_USE_HEADER, _use_cells)):
        print_table([title.format(size=size) for title in titles], [[name, *cells(row)] for name, row in rows.items()])
        print()
    print(f"Lengths are on held-out text. A rare entry occurs 1 to {RARE_USES - 1} times in the training text.")
    for name, row in rows.items():
        if row.dropped_flags:
            print(printable(f"{name} does without {', '.join(row.dropped_flags)}: no gain on this text."))
        if (codec := shortlist.candidates[name].codec) and codec.prefixes:
            print(printable(f"{name} has {f'{row.num_endings:,}' if row.num_endings else 'no'} endings."))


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
    if Codec.parse(settings.codec).algorithm == "bytes":
        refuse_flags(argv, LEARNING_SIZES, "the codec bytes learns nothing")
    output = output_folder(arguments.output)
    corpus = stage(settings)
    learned = learn_tokenizer(corpus, settings)
    folder = output or Path(f"tokenizers/{corpus.name}-{learned.codec.name}-{settings.vocab_size}")
    is_protected = (folder / FILE_NAME).exists() and not arguments.overwrite
    if is_protected and Tokenizer.load(folder).state() != learned.state():
        raise FzError(f"{folder} holds another tokenizer. Choose another --output, or add --overwrite.")
    learned.save(folder)
    print(printable(f"Saved {learned.vocab_size:,} tokens over the {learned.codec.name} codec in {folder}"))
