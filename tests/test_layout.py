"""Imports point down the package's layers. Give each new module or folder a place in LAYERS."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchpenal"

# A part may import itself and the parts after it.
LAYERS = """
    __main__
    cli
    __init__
    tables
    training
    baselines
    methods
    tuning
    parts
    constraints
    theory
    local_problem
    problem
    agents data
    distributed
    network
    backend
    topologies partition penalties randomness files text errors
    devices
""".split()

# The only parts that may import each of these. The demo's data come from scikit-learn.
RESTRICTED = {
    "pandas": {"tables"},
    "sklearn": {"tables", "cli"},
    "experiments": set(),
    "tests": set(),
}

SOURCES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))


def part_of(source):
    return source.split("/")[0].removesuffix(".py")


def imports(source, code):
    """Every dotted name that the code imports, inside functions too."""
    package = ".".join(["torchpenal", *source.split("/")[:-1]])
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_allowed(part, name):
    top, _, rest = name.partition(".")
    if top != "torchpenal":
        return part in RESTRICTED.get(top, {part})
    target = rest.partition(".")[0]
    return LAYERS.index(target if target in LAYERS else "__init__") >= LAYERS.index(part)


def forbidden(source, code):
    return [name for name in imports(source, code) if not is_allowed(part_of(source), name)]


def test_every_part_has_a_layer():
    assert {part_of(source) for source in SOURCES} - set(LAYERS) == set()


@pytest.mark.parametrize("source", SOURCES)
def test_imports_keep_to_the_layout(source):
    assert forbidden(source, (PACKAGE / source).read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "code",
    [
        "from torchpenal.training.fit import fit",
        "from .. import training",
        "from torchpenal import fit",
        "import torchpenal as tp",
        "def read():\n    import pandas",
        "from sklearn.datasets import load_iris",
        "import experiments",
    ],
)
def test_a_forbidden_import_is_noticed(code):
    assert len(forbidden("methods/base.py", code)) == 1
