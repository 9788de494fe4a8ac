"""Write the corpus `libraries`: the Python source of six packages that fz installs, a file a document.

python -m benchmarks.libraries libraries.jsonl
python -m benchmarks.libraries packages.jsonl --others    # all else that is installed, with less from each
"""

import json
import sys
import zlib
from collections.abc import Iterator
from importlib.metadata import packages_distributions, version
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("scipy", "sympy", "numpy", "matplotlib", "networkx", "torch")
LEFT_OUT = {"tests", "testing", "_vendor"}
FILE_CHARS, LONGEST_LINE, PACKAGE_CHARS = range(500, 120_001), 399, 9_000_000
OTHER_PACKAGE_CHARS = 500_000


def documents(package: str, room: int = PACKAGE_CHARS) -> Iterator[dict[str, str]]:
    """Yield a package's files in the order of their paths' hashes, so that the cap leaves out no one folder."""
    root = Path(find_spec(package).origin).parent
    names = [path.relative_to(root.parent) for path in root.rglob("*.py")]
    for name in sorted(names, key=lambda name: (zlib.crc32(name.as_posix().encode()), name)):
        text = "" if LEFT_OUT & set(name.parts) else (root.parent / name).read_text("utf-8", "replace")
        if len(text) in FILE_CHARS and len(text) <= room and max(map(len, text.split("\n"))) <= LONGEST_LINE:
            room -= len(text)
            yield {"path": name.as_posix(), "text": text}


def other_packages() -> dict[str, str]:
    """Return the distribution of each installed package that is neither fz's nor part of `libraries`."""
    found = {name: own[0] for name, own in sorted(packages_distributions().items()) if name.isidentifier()}
    is_folder = {name: (spec := find_spec(name)) and spec.origin and spec.submodule_search_locations for name in found}
    return {name: own for name, own in found.items() if is_folder[name] and own not in (*PACKAGES, "fz-lm")}


if __name__ == "__main__":
    is_other = "--others" in sys.argv[2:]
    projects = other_packages() if is_other else {package: package for package in PACKAGES}
    room = OTHER_PACKAGE_CHARS if is_other else PACKAGE_CHARS
    rows = [row | {"project": project} for package, project in projects.items() for row in documents(package, room)]
    Path(sys.argv[1]).write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    print(f"{len(rows):,} files, {sum(len(row['text']) for row in rows):,} characters")
    print(", ".join(f"{project} {version(project)}" for project in dict.fromkeys(row["project"] for row in rows)))
