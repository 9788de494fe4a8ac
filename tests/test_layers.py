import ast
from pathlib import Path

import pytest

import fz

LAYERS = {"codec": 1, "data": 2, "eval": 2, "models": 3, "study": 4, "cli": 5, "__main__": 6}  # other modules: 0
PACKAGE = Path(fz.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "an export rewrites absolute imports only"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    paths = list(PACKAGE.rglob("*.py"))
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for other in {name.split(".")[1] for name in imports(path) if name.startswith("fz.")} & LAYERS.keys():
            assert other == own or LAYERS[other] < LAYERS.get(own, 0), f"{path} imports fz.{other}"


@pytest.mark.parametrize(("layer", "banned"), [("codec", {"torch", "transformers"}), ("eval", {"lightning"})])
def test_a_layer_keeps_clear_of_libraries(layer, banned):
    used = {name.partition(".")[0] for path in (PACKAGE / layer).glob("*.py") for name in imports(path)}
    assert used
    assert not used & banned
