"""Write the corpus `libraries`: the Python source of six packages that fz installs, a file a document.

python -m benchmarks.libraries libraries.jsonl
"""

import json
import sys
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("scipy", "sympy", "numpy", "matplotlib", "networkx", "torch")
LEFT_OUT = {"tests", "testing", "_vendor"}
FILE_CHARS, LONGEST_LINE, PACKAGE_CHARS = range(500, 120_001), 399, 9_000_000


def documents(package: str) -> Iterator[dict[str, str]]:
    """Yield a package's files in the order of their paths' hashes, so that the cap leaves out no one folder."""
    root = Path(find_spec(package).origin).parent
    names = [path.relative_to(root.parent) for path in root.rglob("*.py")]
    room = PACKAGE_CHARS
    for name in sorted(names, key=lambda name: (zlib.crc32(name.as_posix().encode()), name)):
        text = "" if LEFT_OUT & set(name.parts) else (root.parent / name).read_text(encoding="utf-8")
        if len(text) in FILE_CHARS and len(text) <= room and max(map(len, text.split("\n"))) <= LONGEST_LINE:
            room -= len(text)
            yield {"path": name.as_posix(), "text": text}


if __name__ == "__main__":
    rows = [row for package in PACKAGES for row in documents(package)]
    Path(sys.argv[1]).write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    print(f"{len(rows):,} files, {sum(len(row['text']) for row in rows):,} characters")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
