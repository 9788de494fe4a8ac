import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fz

# A package may import from the rows above its own. The modules at the top of `fz/` come before all of them.
ORDER = [
    ["runtime"],
    ["codec"],
    ["tokenizers"],
    ["data/sources"],
    ["data/staged"],
    ["data"],
    ["models"],
    ["generate"],
    ["eval"],
    ["models/module"],  # it validates with the metrics
    ["train", "export"],
    ["study"],
    ["cli"],
]
LEVELS = {package: level for level, packages in enumerate(ORDER, 1) for package in packages} | {".": 0}
ENTRY_POINTS = {"__init__.py", "__main__.py", "codec/__init__.py", "eval/__init__.py", "models/__init__.py"}
PACKAGE = Path(fz.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "an export rewrites absolute imports only"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def package_of(path):
    """Return the innermost listed package that holds a path within the package."""
    return next(place.as_posix() for place in [path, *path.parents] if place.as_posix() in LEVELS)


def test_imports_go_one_way():
    paths = [path for path in PACKAGE.rglob("*.py") if str(path.relative_to(PACKAGE)) not in ENTRY_POINTS]
    assert len(paths) > 50
    for path in paths:
        own = package_of(path.relative_to(PACKAGE).with_suffix(""))
        for other in {package_of(Path(*name.split(".")[1:])) for name in imports(path) if name.startswith("fz.")}:
            assert other == own or LEVELS[other] < LEVELS[own], f"{path} imports from fz/{other}"


def test_no_module_imports_itself_by_way_of_others():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0]) if part in paths}
        for module, path in paths.items()
    }
    assert graph["fz.tokenizers.bpe"] >= {"fz.tokenizers.flat", "fz.tokenizers.compound"}
    TopologicalSorter(graph).prepare()  # raises CycleError


def test_each_folder_is_a_known_package():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {package for package in LEVELS if package.isalpha()}


def test_no_two_public_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1 and not name.startswith("_")} == set()


@pytest.mark.parametrize(
    ("layer", "banned"), [("codec", {"torch", "transformers"}), ("tokenizers", {"torch"}), ("eval", {"lightning"})]
)
def test_a_layer_keeps_clear_of_libraries(layer, banned):
    used = {name.partition(".")[0] for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)}
    assert used
    assert not used & banned
