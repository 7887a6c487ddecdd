"""Imports go only downward, and no layer reaches into another's objects."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import h2dask

ROOT = Path(h2dask.__file__).parent
LAYERS = [
    {"_errors", "_disk", "_native"},
    {"_batch"},
    {"_policy"},
    {"_checks", "_structure", "kernels"},
    {"_gpu"},
    {"_runtime", "_profile"},
    {"_vectors"},
    {"_entries"},
    {"_matrix"},
    {"_build"},
    {"_factor"},
    {"_solve"},
    {"bem", "gallery", "dashboard"},
    {"gp", "_storage"},
    {"_cli"},
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}
BACK_ENDS = "h2dask._native.", "h2dask._batch.", "h2dask._gpu.", "h2dask._entries.evaluator"
MODULES = {
    ".".join(("h2dask", *path.relative_to(ROOT).with_suffix("").parts)): ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.name.startswith("__")
}


def imports(tree):
    """The modules of ours that are named, wherever the statement stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names] + [node.module]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (n for name in names for n in (name, f"{name}.__init__") if n in MODULES)


def test_imports_go_downward():
    upward = [
        (name, other)
        for name, tree in MODULES.items()
        for other in imports(tree)
        if HEIGHTS[other.split(".")[1]] > HEIGHTS[name.split(".")[1]]
    ]
    assert not upward


def test_there_is_no_cycle():
    graph = {
        name: {other for other in imports(tree) if not other.endswith("__init__")}
        for name, tree in MODULES.items()
    }
    assert len([*TopologicalSorter(graph).static_order()]) == len(MODULES) > 100


def test_only_their_own_modules_look_inside_a_matrix_or_a_factorization():
    owners = {"h2dask._matrix.h2matrix", "h2dask._solve.factorization"}
    reaching = [
        (name, node.lineno)
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if name not in owners
        and isinstance(node, ast.Attribute)
        and node.attr in ("_data", "_matrix", "_latest_solve")
        and getattr(node.value, "id", None) != "self"
    ]
    assert not reaching


def test_only_the_back_ends_compute_addresses():
    """The others use its views, which can be held to their bounds."""
    raw = {"advance", "at", "address", "*"}

    def reaches(node):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("h2dask._native"):
            whole = {"intrinsics"} if node.module == "h2dask._native" else set()
            return {alias.name for alias in node.names} & (raw | whole)
        if isinstance(node, ast.Import):
            return any(alias.name == "h2dask._native.intrinsics" for alias in node.names)
        return isinstance(node, ast.Attribute) and node.attr in ("gep", "inttoptr", "ptrtoint")

    reaching = [
        (name, node.lineno)
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if not name.startswith(BACK_ENDS) and reaches(node)
    ]
    assert not reaching


def test_compiled_code_never_imports_dask():
    for name, tree in MODULES.items():
        imported = {getattr(node, "module", None) or "" for node in ast.walk(tree)}
        if "h2dask._native.jit" in imported:
            assert not {module.split(".")[0] for module in imported} & {"dask", "distributed"}, name
