"""The promises of docs/architecture.md, and the public interface of the first release."""

import ast
import inspect
import json
import re
import sys
from pathlib import Path

import pytest

import retire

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


def _imports(tree):
    """What a module imports when it runs."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
            yield from _imports(node)


def test_imports_point_down_the_documented_layers():
    for path, tree in SOURCES.items():
        layer = path.parts[0].removesuffix(".py")
        for name in _imports(tree) if layer != "__init__" else ():
            library, _, inner = name.partition(".")
            if library == "retire":
                assert DEPTH[inner.partition(".")[0]] >= DEPTH[layer], f"{path} imports {name}"
            if DEPTH[layer] >= DEPTH["inference"]:
                assert library not in ("pandas", "statsmodels", "patsy"), f"{path} imports {name}"


def test_the_files_that_the_architecture_names_exist():
    names = set(re.findall(r"`([\w/]+(?:\.pyx?|\.h|/))`", ARCHITECTURE))
    paths = [
        path.as_posix() + "/" * path.is_dir()
        for path in [*PACKAGE.rglob("*"), *Path(__file__).parent.iterdir()]
    ]
    assert len(names) > 30
    assert not [name for name in names if not any(path.endswith(f"/{name}") for path in paths)]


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


def test_the_released_names_and_arguments_still_work():
    pytest.importorskip("sklearn")
    from public_api import surface

    released = json.loads((Path(__file__).parent / "saved/released-api.json").read_text())
    # None now stands for "as suits the model", which is the old default for every released one.
    released["RetireModel.fit"] = re.sub(
        r"(use_t|cov_type)=\S+", r"\1=None", released["RetireModel.fit"]
    )
    today = surface()
    assert len(released) > 200
    assert not set(released) - set(today)
    for name, arguments in released.items():
        old, new = ((text or "").split() for text in (arguments, today[name]))
        positional = [each for each in old if not each.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in each or each == "**" for each in set(new) - set(old)), name


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "model": "RetireModel",
        "report.table": "RegressionTable table",
        "results.bootstrap": "BootstrapResults",
        "results.cv": "CrossValidation",
        "results.diagnostics": "ClippingWarning",
        "results.fit": "RetireResults",
        "results.path": "RegularizationPath",
        "results.prediction": "PredictionResults",
        "results.process": "ExpectileProcess",
        "results.regularized": "RefitResults RegularizedResults",
        "results.storage": "load",
        "datasets.applications": "fetch_india fetch_jtpa",
        "datasets.simulation": "SparseRegression make_sparse_regression",
    }.items(),
)
def test_released_names_are_still_in_the_modules_that_defined_them(module, names):
    package = retire.datasets if module.startswith("datasets") else retire
    for name in names.split():
        assert getattr(sys.modules[f"retire.{module}"], name) is getattr(package, name)


def test_users_get_back_real_types_and_choose_among_literals():
    pytest.importorskip("sklearn")
    members = [
        getattr(module, name)
        for module in (retire, retire.datasets, retire.sklearn)
        for name in module.__all__
    ]
    for kind in list(filter(inspect.isclass, members)):
        for base in kind.__mro__:
            members += [
                getattr(v, "fget", getattr(v, "__func__", v))
                for k, v in vars(base).items()
                if k[0] != "_"
                or (k == "__init__" and kind.__name__.startswith(("RetireModel", "RetireReg")))
            ]
    functions = [f for f in members if inspect.isfunction(f) and f.__module__.startswith("retire")]
    assert len(functions) > 150
    options = {"loss", "penalty", "cov_type", "missing", "criterion", "rule", "cells", "gamma"}
    for function in functions:
        for name, hint in function.__annotations__.items():
            assert name != "return" or str(hint) != "typing.Any", function.__qualname__
            assert name not in options or "Literal" in str(hint), function.__qualname__
