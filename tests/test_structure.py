"""The promises of docs/architecture.md."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

from retire.design.choice import DESIGNS

PACKAGE = Path(__file__).parents[1] / "retire"
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}
ARCHITECTURE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
# The first table's rows, from the top layer down.
LAYERS = [
    [re.sub(r"\.pyx?$|/$", "", name) for name in re.findall(r"`([^`]+)`", row.split("|")[1])]
    for row in ARCHITECTURE.split("\n\n## ")[0].splitlines()
    if row.startswith("| `")
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def _module(path):
    return ".".join(["retire", *path.with_suffix("").parts]).removesuffix(".__init__")


MODULES = {_module(path): tree for path, tree in SOURCES.items()}


def _imports(tree):
    """The modules that one imports anywhere, even for type checkers alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES or node.module == "retire" else node.module


def test_imports_point_down_the_documented_layers():
    for module, tree in MODULES.items():
        for name in _imports(tree) if module != "retire" else ():
            library, *inner = name.split(".")
            depth = DEPTH[module.split(".")[1]]
            if library == "retire":
                assert DEPTH[inner[0]] >= depth, f"{module} imports {name}"
            if depth >= DEPTH["inference"]:
                assert library not in ("pandas", "statsmodels", "patsy"), f"{module} imports {name}"


def test_there_is_no_import_circle():
    graph = {module: set(_imports(tree)) & set(MODULES) for module, tree in MODULES.items()}
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_designs_know_which_of_them_is_in_use():
    kinds = {kind.__name__ for kind in DESIGNS.values()} | {"PartitionedProblem"}
    questions = [
        f"{path}: {ast.unparse(node)}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if path.parts[0] != "design" and isinstance(node, ast.Call)
        if ast.unparse(node.func) in ("isinstance", "type", "hasattr", "getattr", "is_sparse")
        if kinds & set(re.findall(r"\w+", ast.unparse(node)))
        or re.fullmatch(r"(\w+\.)*_?(design|problem(\.exog)?)", ast.unparse(node.args[0]))
    ]
    assert not questions


def test_results_and_the_model_call_no_solver():
    records = {"SolvedFit", "Solution", "PenalizedSolution", "Stopping"}
    for path, tree in SOURCES.items():
        for node in ast.walk(tree) if path.parts[0] in ("results", "report", "model.py") else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("retire.solvers"):
                assert all(each.name in records or each.name.isupper() for each in node.names), path


def test_no_two_types_share_a_name():
    names = Counter(
        name
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef | ast.Assign | ast.AnnAssign)
        for name in re.findall(r"(?m)\A(?:@.*\n)*(?:class )?([A-Z][a-z]\w*)", ast.unparse(node))
    )
    assert len(names) > 100
    assert not [name for name, count in names.items() if count > 1]


def test_no_module_reads_another_objects_private_attributes():
    reads = [
        f"{path}: {ast.unparse(node)}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and re.fullmatch(r"_(?!_).*", node.attr)
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not reads


def test_only_the_kinds_of_columns_know_how_the_kernel_stores_them():
    users = [
        path.name for path in PACKAGE.rglob("*.pyx") if re.search(r"\._?data\b", path.read_text())
    ]
    assert sorted(users) == ["dense.pyx", "sparse.pyx"]
