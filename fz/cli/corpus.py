"""`fz corpus`: show what training would read."""

import io
import json
import os
import re
import sys
from itertools import islice
from typing import TYPE_CHECKING

from fz.cli.parser import Parser, add_source_arguments, read_settings
from fz.data.sources.source import Source
from fz.errors import FzError
from fz.runtime.terminal import print_table, printable

if TYPE_CHECKING:
    from fz.data.staged.corpus import Corpus, Split

_NUM_SAMPLES = 3
_SAMPLE_CHARS = 200
_DUMPED_CHARS = 1_000_000  # at once, since a document may be larger than memory
# What JSON leaves unescaped, but a terminal obeys or a reader takes for a line end.
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def corpus(argv: list[str]) -> None:
    """Stage a source, and print a summary of it or all of its documents."""
    parser = Parser("corpus", "Show what training would read from a source.")
    add_source_arguments(parser)
    parser.add_argument("--dump", action="store_true", help="Print each document as a JSON line instead.")
    parser.add_argument("--split", choices=["train", "validation"], help="With --dump, print only this split.")
    parser.add_argument("--workers", type=int, default=1, help="Processes that read the source's files.")
    arguments = parser.parse_args(argv)
    source = read_settings(Source, arguments)
    if arguments.split and not arguments.dump:
        raise FzError("--split chooses what --dump prints. Add --dump.")

    from fz.data.staged.staging import stage

    staged = stage(source, workers=arguments.workers)
    if _is_later_rank():
        return
    if arguments.dump:
        _dump(getattr(staged, arguments.split or "whole"))
    else:
        _summarise(staged)


def _is_later_rank() -> bool:
    """Tell whether `torchrun` or `srun` has started this process, and another before it."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return os.environ.get("RANK", "0") != "0"
    return os.environ.get("SLURM_PROCID", "0") != "0"


def _dump(split: "Split") -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # JSON is UTF-8 in any locale
    for part in range(split.num_documents):
        sys.stdout.write('{"text": "')
        for start in range(0, split.part_chars(part), _DUMPED_CHARS):
            body = json.dumps(split.read_part(part, start, start + _DUMPED_CHARS), ensure_ascii=False)[1:-1]
            sys.stdout.write(_UNSAFE_IN_JSON.sub(lambda match: f"\\u{ord(match[0]):04x}", body))
        sys.stdout.write('"}\n')


def _summarise(staged: "Corpus") -> None:
    from fz.data.overlap import LONG_LINE_CHARS, repeated_line_share
    from fz.data.summary import describe_shapes, warnings_about

    splits = {"train": staged.train, "validation": staged.validation}
    total = sum(split.num_chars for split in splits.values())
    kind = "Python code" if staged.is_python else "text"
    plural = "s" * (staged.num_documents != 1)
    _say(f"{staged.name}: {staged.num_documents:,} document{plural}, {total:,} characters of {kind}\n")
    print_table(
        ["split", "documents", "characters", "share"],
        [
            [name, *(f"{n:,}" for n in (s.num_documents, s.num_chars)), f"{s.num_chars / total:.1%}"]
            for name, s in splits.items()
        ],
    )
    print()
    if not staged.validation.num_chars:
        _say("There is too little distinct text to hold any out, so this corpus cannot be trained on.")
    elif staged.has_own_validation:
        _say("The validation split is the source's own.")
    else:
        _say(f"The validation split is chosen by a hash of the {'group' if staged.num_groups else 'content'}.")
    if staged.num_groups:
        _say("Training has {:,} groups and validation {:,}, and none is in both.".format(*staged.num_groups))
    if sum(split.num_documents for split in splits.values()) > staged.num_documents:
        _say("Long documents are divided between the splits, and the table counts each part.")
    if staged.validation.num_chars:
        _say(
            f"{repeated_line_share(staged):.1%} of the validation text is in repeated lines: those of "
            f"{LONG_LINE_CHARS} characters or more that training has too."
        )
    if staged.shapes:
        _say(f"Taken as: {describe_shapes(staged)}.")
    if staged.is_capped:
        _say("Reading stopped at the cap (max_documents or max_chars).")
    _say("\n".join(staged.remarks) or "Nothing was skipped.")
    for warning in warnings_about(staged):
        _say(warning)
    _say(f"Fingerprint {staged.fingerprint[:16]}, staged in {staged.folder}")
    for number, text in enumerate(islice(staged.train.documents(10_000_000), _NUM_SAMPLES), 1):
        more = " ..." if len(text) > _SAMPLE_CHARS else ""
        _say(f"\n--- sample {number} ---\n{text[:_SAMPLE_CHARS].rstrip()}{more}")


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))
