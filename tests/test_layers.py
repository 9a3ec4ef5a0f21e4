"""The package's folders depend on each other in one direction, as docs/architecture.md says."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from support import ROOT

PACKAGE = ROOT / "ks_firedrake"
LAYERS = [
    *("errors", "tolerances", "verdicts", "runtime", "reference_cells"),
    *("expressions", "model", "meshes", "linear", "schemes", "data", "fluid", "system"),
    *("solvers", "integrators", "continuation", "steady", "simulation", "analysis"),
    *("storage", "figures", "results", "output", "cases", "studies", "commands"),
]
FLAGS = {"is_species", "is_weak_form", "has_fixed_values", "fixed_nodes", "has_tied_values", "has_mean_zero"}


def nodes_of(layer):
    """Each node of a layer's syntax trees, and its file."""
    folder, found = PACKAGE / layer, []
    for path in folder.rglob("*.py") if folder.is_dir() else [folder.with_suffix(".py")]:
        name = path.relative_to(PACKAGE)
        found += [(node, name) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    return found


def imported_by(layer):
    """The other layers."""
    found = [
        node
        for node, path in nodes_of(layer)
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts)
    ]
    return {
        name.partition(".")[0]
        for node in found
        for name in ([node.module] if node.module else [n.name for n in node.names])
    }


def test_imports_run_one_way():
    present = {path.stem for path in (PACKAGE).iterdir() if path.name[0] != "_" and path.suffix != ".typed"}
    assert present == {*LAYERS, "cli"}
    for rank, layer in enumerate(LAYERS):
        assert imported_by(layer) <= set(LAYERS[: rank + 1]), layer


@pytest.mark.parametrize("layer", ["solvers", "integrators"])
def test_solvers_and_integrators_know_neither_model_nor_schemes(layer):
    assert "system" in imported_by(layer) and imported_by(layer).isdisjoint({"model", "schemes"})
    reads = {node.attr for node, _ in nodes_of(layer) if isinstance(node, ast.Attribute)}
    assert reads.isdisjoint({"model", "scheme", *FLAGS})


def test_one_place_chooses_linear_solvers():
    def chooses(node):
        is_made = isinstance(node, ast.Call) and ast.unparse(node.func) == "PETSc.KSP"
        return is_made or (
            isinstance(node, ast.Dict) and "'pc_type'" in [ast.unparse(key) for key in node.keys if key]
        )

    assert {path.parent.name for layer in LAYERS for node, path in nodes_of(layer) if chooses(node)} == {
        "linear"
    }


def test_every_class_says_what_it_is_for():
    classes = [
        (path, node) for layer in LAYERS for node, path in nodes_of(layer) if isinstance(node, ast.ClassDef)
    ]
    assert [f"{path}: {node.name}" for path, node in classes if not ast.get_docstring(node)] == []


def modules_imported_by(path):
    """Imports inside functions and those for annotations count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [source.with_suffix(".py"), *(source / f"{name.name}.py" for name in node.names)]
            yield from (candidate for candidate in candidates if candidate.exists())


def test_no_modules_import_each_other():
    imports = {path: set(modules_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    TopologicalSorter(imports).prepare()
    imports[PACKAGE / "meshes/graph.py"].add(PACKAGE / "meshes/means.py")
    with pytest.raises(CycleError):
        TopologicalSorter(imports).prepare()


def test_continuation_knows_no_system():
    assert imported_by("continuation").isdisjoint({"model", "schemes", "system", "solvers", "steady"})
