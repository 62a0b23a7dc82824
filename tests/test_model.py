"""Bad input, and what the package does to its surroundings."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_array_equal
from statsmodels.base.model import Model

from retire import RetireModel

EXOG, ENDOG = reference.sample(30, 3)
REFUSED = ValueError, TypeError


def _with(values, position, value):
    changed = values.copy()
    changed[position] = value
    return changed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"tau": tau}, "tau must be") for tau in (0, 1, -0.1, np.nan, "0.5", [0.1, 0.9], None)),
        *(({"gamma": gamma}, "gamma") for gamma in (0, -1, np.nan, -np.inf, "MAD", None, True)),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"tua": 0.1}, "tua"),
        ({"missing": "skip"}, "missing must be"),
        ({"endog": _with(ENDOG, 3, np.nan)}, "NaN.* endog|NaN.*response"),
        ({"endog": _with(ENDOG, 3, np.inf), "missing": "drop"}, "inf.*response"),
        ({"exog": _with(EXOG, (3, 2), np.nan)}, "NaN.*'x2'"),
        ({"exog": _with(EXOG, (3, 2), -np.inf)}, "inf.*'x2'"),
        ({"exog": EXOG * [1, 1e200, 1, 1]}, "'x1' exceed"),
        ({"endog": ENDOG * 1e-200}, "smaller unit"),
        ({"endog": ENDOG[:0], "exog": EXOG[:0]}, "no rows"),
        ({"endog": ENDOG[1:]}, "29 rows but exog has 30"),
        ({"endog": EXOG}, "one value per row"),
        ({"weights": -np.ones(30)}, "weights must not be negative"),
        ({"weights": np.zeros(30)}, "all zero"),
        ({"weights": np.ones(29)}, "weights has length 29"),
        ({"weights": _with(np.ones(30), 0, np.nan)}, "NaN.*weights"),
        ({"weights": _with(np.ones(30), 0, np.inf)}, "inf.*weights"),
        ({"weights": "w"}, "names a column"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(REFUSED, match=message):
        RetireModel(**{"endog": ENDOG, "exog": EXOG, **arguments})


def _cluster(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("fit", {"method": "lbfgs"}, "method must be"),
        ("fit", {"maxitr": 5}, "maxitr"),
        ("fit", {"tol": 0}, "tol must be"),
        ("fit", {"start_params": [1, 2]}, "start_params"),
        ("fit", {"cov_type": "HC4"}, "cov_type must be"),
        ("fit", {"cov_kwds": {"groups": np.arange(30)}}, "unknown keyword 'groups'"),
        ("fit", {"cov_type": "cluster"}, "needs cov_kwds"),
        ("fit", {"cov_type": "HAC"}, "maxlags"),
        ("fit", _cluster(np.ones(30)), "single cluster"),
        ("fit", _cluster([None, *range(29)]), "missing labels"),
        ("fit", _cluster(np.arange(29)), "groups has length 29"),
        ("fit", _cluster(np.eye(30, 3)), "one- or two-way"),
        *(("fit_regularized", {"alpha": a}, "alpha") for a in (-1, np.nan, np.inf, [1, 2], None)),
        ("fit_regularized", {"alpha": [0, 1, -1, 1]}, "alpha must be finite and >= 0"),
        ("fit_regularized", {"alpha": 1, "l1_wt": 1}, "Did you mean 'L1_wt'"),
        ("fit_path", {"concavity": 2}, "concavity .* > 2"),
        ("fit_path", {"penalty": "mcp", "concavity": 1}, "concavity .* > 1"),
        ("fit_path", {"penalty": "lasso"}, "penalty must be"),
        ("fit_path", {"L1_wt": 1.1}, "L1_wt"),
        ("fit_path", {"irw_steps": 0}, "irw_steps"),
        ("fit_path", {"penalty_weights": [1, 1, 1]}, "needs length 4"),
        ("fit_path", {"penalty_weights": {"x9": 0}}, "unknown term 'x9'"),
        ("fit_path", {"penalty_weights": {"x1": -1}}, "penalty_weights must be"),
        ("fit_path", {"alphas": [1, np.nan]}, "alphas must be"),
        ("fit_path", {"alpha_min_ratio": 2}, "alpha_min_ratio"),
        ("fit_cv", {"cv": 31}, "more folds than the 30 rows"),
        ("fit_cv", {"cv": 1}, "cv must be"),
        ("fit_cv", {"cv": np.zeros(30)}, "single fold"),
        ("fit_cv", {"rule": "2se"}, "rule must be"),
        ("fit_cv", {"n_jobs": 0}, "n_jobs"),
        ("fit_cv", {"random_state": -1}, "random_state"),
        ("fit_expectiles", {"taus": [0.1, 0.1]}, "repeated value 0.1"),
        ("fit_expectiles", {"taus": [0.5, 1]}, "each tau"),
        ("fit_expectiles", {"taus": []}, "empty"),
        ("fit_expectiles", {"taus": [0.5], "covtype": "HC1"}, "unknown keyword"),
    ],
)
def test_bad_options(method, arguments, message):
    with pytest.raises(REFUSED, match=message):
        getattr(RetireModel(ENDOG, EXOG), method)(**arguments)


def test_bad_formula_options(frame):
    frame.loc[0, "x"] = np.nan
    for options, message in (
        ({"tua": 0.1}, "tua"),
        ({"missing": "raise"}, "NaN.*'x'"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"subset": frame.k > 9}, "no rows"),
        ({"subset": [1000]}, "subset must be"),
        ({"drop_cols": ["z"]}, "drop_cols has 'z'"),
    ):
        with pytest.raises(REFUSED, match=message):
            smf.retire("y ~ x", frame, **options)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda d: d.x - 2 * d.z, "'extra' is a linear combination of 'x', 'z'\\."),
        (lambda d: 1e-9 * d.w + 5, "'extra' is a linear combination of 'Intercept', .*'w'\\."),
        (lambda d: 0.1 + 0 * d.x, "'extra' is a linear combination of 'Intercept'\\."),
        (lambda d: 0 * d.x, "'extra' is all zeros"),
    ],
)
def test_collinear_columns_are_named(frame, extra, message):
    with pytest.raises(ValueError, match=message):
        smf.retire("y ~ x + z + w + k + extra", frame.assign(extra=extra)).fit()


def test_too_few_rows_point_to_the_penalised_fits():
    with pytest.raises(ValueError, match="4 rows and 4 columns.*fit_regularized"):
        RetireModel(ENDOG[:4], EXOG[:4]).fit()


def test_eight_threads_on_one_model_give_the_serial_answers():
    exog, endog = reference.sample(400, 30)
    model = RetireModel(endog, exog, 0.8)
    assert isinstance(model, Model)
    calls = [
        *(lambda method=method: model.fit(method).bse for method in reference.METHODS),
        lambda: model.fit_regularized(0.05).params,
        lambda: model.fit_path(n_alphas=10).params,
        lambda: model.fit_cv(3, n_alphas=10, n_jobs=2).cv.mean,
        lambda: model.fit_expectiles([0.2, 0.6]).params,
        lambda: model.fit().bootstrap(20).draws,
    ] * 3
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda call: call(), calls))
    for call, answer in zip(calls, answers, strict=True):
        assert_array_equal(answer, call())


def _python(script, folder):
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True
    )


def test_the_import_adds_smf_retire_and_nothing_else(tmp_path):
    script = """
import sys, statsmodels.formula.api
def state():
    modules = {n: m for n, m in sys.modules.items() if n.startswith("statsmodels")}
    return {(n, k): v for n, m in modules.items() for k, v in vars(m).items()}
before, loaded = state(), set(sys.modules)
import retire
optional = {"matplotlib", "sklearn", "pooch", "rdata", "polars", "dask", "distributed"}
print(sorted(optional & set(sys.modules) - loaded))
print([key for key, value in state().items()
       if key[0] in loaded and before.get(key) is not value and type(value) is not type(sys)])
"""
    assert _python(script, tmp_path).stdout == "[]\n[('statsmodels.formula.api', 'retire')]\n"


def test_missing_parts_name_the_remedy(tmp_path):
    script = """
import sys
def attempt(blocked, code):
    sys.modules[blocked] = None
    try:
        exec(code)
    except ImportError as error:
        print(error)
    del sys.modules[blocked]
attempt("retire._solver", "import retire")
import retire
attempt("sklearn", "retire.sklearn")
attempt("matplotlib.pyplot", "retire.RetireModel([1, 2, 4], [1, 2, 3]).fit_path().plot()")
attempt("rdata", "retire.datasets.fetch_india()")
"""
    lines = _python(script, tmp_path).stdout.splitlines()
    for line, remedy in zip(lines, ["C compiler", "[sklearn]", "[plot]", "[data]"], strict=True):
        assert remedy in line
