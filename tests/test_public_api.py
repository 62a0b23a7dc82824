"""Released names keep working, and every public object explains itself."""

import doctest
import inspect
import json
import re
import sys
from pathlib import Path

import pytest

import retire
from retire.options import declared

pytest.importorskip("sklearn")
from public_api import instances, surface

RELEASES = sorted(Path(__file__).parent.glob("saved/released-api*.json"))


def _public_objects():
    found = {}
    for module in retire, retire.datasets, retire.sklearn:
        for name in module.__all__:
            member = getattr(module, name)
            found[name] = member
            for base in member.__mro__[::-1] if inspect.isclass(member) else ():
                own = vars(base).items() if base.__module__.startswith("retire") else ()
                found |= {f"{name}.{k}": getattr(v, "__func__", v) for k, v in own if k[0] != "_"}
    kinds = inspect.isclass, inspect.isfunction, inspect.isdatadescriptor
    return {name: each for name, each in found.items() if any(test(each) for test in kinds)}


OBJECTS = {k: v for k, v in _public_objects().items() if not re.search(r"\.set_\w+_request", k)}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_the_released_names_and_arguments_still_work(path):
    released = json.loads(path.read_text())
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
        "report.markup": "Raw",
        "report.table": "RegressionTable table",
        "results.bootstrap": "BootstrapResults",
        "results.cv": "CrossValidation",
        "results.diagnostics": "ClippingWarning IncidentalBiasWarning",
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


@pytest.mark.parametrize("name", OBJECTS)
def test_a_docstring_is_complete_in_itself(name):
    member = OBJECTS[name]
    text = inspect.cleandoc(member.__doc__ or "")
    assert text and not re.match(r"The same|Their|Its\b|As for", text)
    assert not re.search(r"As for :|\{\w+Options", text)
    is_made = name in ("RetireModel", "RetireRegressor", "RetireRegressorCV", "Raw")
    if (inspect.isfunction(member) and "Not available" not in text) or is_made:
        listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\*\*\w+|\w[\w, ]* :)", text)))
        signature = inspect.signature(member)
        assert set(signature.parameters) - {"self", "cls"} <= set(listed)
        has_result = not is_made and signature.return_annotation is not None
        assert not (has_result and len(signature.parameters) > 1) or "Returns\n---" in text


@pytest.mark.parametrize("name", [k for k, v in OBJECTS.items() if ">>>" in (v.__doc__ or "")])
def test_a_docstrings_examples_print_what_they_show(name, pyplot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = OBJECTS[name].__doc__
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_the_main_objects_have_examples():
    fits = [name for name in OBJECTS if name.startswith("RetireModel.fit")]
    for name in [*fits, *instances(), "table", "load", "RetireModel.from_formula"]:
        assert "Examples\n" in OBJECTS[name].__doc__, name


@pytest.mark.parametrize(
    ("function", "groups"),
    [
        (retire.RetireModel, ["ModelOptions"]),
        (retire.RetireModel.from_formula, ["ModelOptions"]),
        (retire.RetireModel.fit, ["FitOptions"]),
        (retire.RetireModel.fit_path, ["GridOptions"]),
        (retire.RetireModel.fit_cv, ["GridOptions", "FoldOptions"]),
    ],
)
def test_signatures_spell_out_the_declared_options(function, groups):
    parameters = inspect.signature(function).parameters
    for group in map(declared.GROUPS.get, groups):
        for name, default in declared.defaults(group).items():
            assert parameters[name].default == default
            assert parameters[name].annotation == group.__annotations__[name].__origin__
