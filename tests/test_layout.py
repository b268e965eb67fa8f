"""Imports run one way, the statistics have no Dask, and the tasks have no statistics."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dask_evalue

ROOT = Path(dask_evalue.__file__).parent
STATISTICS = ["models", "resampling", "depth", "selection", "procedure", "batch"]
FLOW = [
    *("storage", "io", "formula", "design", *STATISTICS),
    *("execution", "results", "workflows", "api", "estimator", "cli"),
]
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imports(file):
    """Wherever they stand: in a function and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield node.module if node.module in FILES and name not in FILES else name


IMPORTS = {module: set(imports(file)) for module, file in FILES.items()}


def part(module):
    return module.split(".")[1] if module.startswith("dask_evalue.") else None


def imported_by(folder):
    return {name for module in IMPORTS if part(module) == folder for name in IMPORTS[module]}


def test_no_import_cycle():
    order = list(TopologicalSorter(IMPORTS).static_order())  # raises on a cycle
    assert set(order) >= set(FILES)


@pytest.mark.parametrize("folder", FLOW)
def test_nothing_imports_from_downstream(folder):
    assert imported_by(folder)
    assert not set(map(part, imported_by(folder))) & set(FLOW[FLOW.index(folder) + 1 :])


def test_every_folder_has_a_place_in_the_flow():
    assert {file.parent.name for file in ROOT.glob("*/__init__.py")} <= set(FLOW)


@pytest.mark.parametrize("folder", STATISTICS)
def test_the_statistics_reach_no_dask_even_indirectly(folder):
    reached = imported_by(folder)
    while new := {name for module in reached for name in IMPORTS.get(module, ())} - reached:
        reached |= new
    assert not {name.split(".")[0] for name in reached} & {"dask", "distributed"}


def test_the_tasks_know_no_statistics():
    assert not set(map(part, imported_by("execution"))) & {"models", "depth", "selection"}


def test_only_dasks_public_names_are_used():
    names = {n for n in set().union(*IMPORTS.values()) if n.startswith(("dask.", "distributed."))}
    assert names and not [name for name in names if "._" in name]
