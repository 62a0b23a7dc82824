"""Every pair in the table of combinations runs, or is refused as the table says."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from retire.design.choice import DESIGNS
from retire.inference.covariance import TYPES
from retire.options import combinations
from retire.options.combinations import CORRECTION, FEATURES, MONOTONE, OWN_PENALTY, PENALTY

dd = pytest.importorskip("dask.dataframe")
PAIRS = [
    (first, second)
    for first, second in itertools.combinations([*DESIGNS, *FEATURES], 2)
    if first in DESIGNS
    or FEATURES[first].choice in {None}
    or FEATURES[first].choice != FEATURES[second].choice
]
KEYWORDS = {"groups": "firm", "maxlags": 1, "time": "year"}


@pytest.fixture(scope="module")
def data():
    generator, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(160), 8)
    frame = pd.DataFrame(generator.normal(size=(160, 3)), columns=["x", "z", "noise"])
    return frame.assign(y=frame.x + frame.noise, firm=firm, year=year)


def _options(names):
    options = {}
    for name in names:
        if match := re.fullmatch(r"(\w+)='(.+)'( with \w+)?", name):
            options[match[1]] = match[2]
            if match[1] == "cov_type":
                kind = TYPES[match[2]]
                given = [k for k in kind.keywords if match[3] or k not in kind.needs_with]
                options["cov_kwds"] = {k: KEYWORDS[k] for k in given if k in KEYWORDS}
    return options


def _run(data, names):
    """The slope on x, from a call that uses all of these."""
    formula = "y ~ x + " + (
        {OWN_PENALTY: "s(z, k=5)", MONOTONE: "s(z, k=5, monotone='increasing')"}.get(
            next((name for name in names if "smooth" in name), None), "z"
        )
    )
    formula += " | firm" * ("absorbed" in names)
    rows = dd.from_pandas(data, npartitions=2) if "Dask" in names else data
    model, options = smf.retire(formula, rows, sparse="sparse" in names), _options(names)
    if "fit_distribution" in names:
        dist = model.fit_distribution(**options)
        for name in {"bootstrap", "get_prediction"} & set(names):
            getattr(dist, name)
        return np.diff(dist.expectile(0.5, {"x": [0, 1], "z": [0, 0]})).item()
    if PENALTY in names:
        fits = [model.fit_regularized(0.001, **options)]
    elif "fit_expectiles" in names:
        fits = list(model.fit_expectiles([0.5, 0.55], **options))
    else:
        fits = [
            model.fit_at_quantile(0.5, **options)
            if "fit_at_quantile" in names
            else model.fit(**options)
        ]
    for fit in fits:
        assert fit.converged and "x" in fit.summary().as_text()
        if "bootstrap" in names:
            assert fit.bootstrap(20).bse.x == pytest.approx(0.08, abs=0.05)
        if "get_prediction" in names:
            assert_allclose(fit.get_prediction(data[:2]).predicted, fit.predict(data[:2]))
        if PENALTY not in names:
            assert fit.bse.x == pytest.approx(0.08, abs=0.05)
    return fits[0].params.x


@pytest.mark.parametrize(("first", "second"), PAIRS)
@pytest.mark.filterwarnings("ignore:cov_type=.HAC. takes all rows")
def test_a_pair_runs_or_is_refused(data, first, second):
    names, message = [first, second], combinations.refusal(first, second)
    if first not in DESIGNS:
        designs = combinations.designs_for(*names) or combinations.designs_for(
            CORRECTION if CORRECTION in names else first
        )
        names.append("dense" if message and "fit_distribution" in names else designs[0])
    if (first, second in DESIGNS) == ("dense", True):
        assert message  # a model has one design, and nobody can ask for a dense one
    elif message:
        wanted = re.escape(message[1:].split(", since")[-1].split(" with groups")[-1])
        with pytest.raises((ValueError, TypeError), match=wanted):
            _run(data, names)
    elif first in DESIGNS or combinations.designs_for(first, second):
        expected = smf.ols("y ~ x + z", data).fit().params.x
        assert _run(data, names) == pytest.approx(expected, abs=0.08)
    else:
        with pytest.raises(ValueError, match="does not take absorbed effects"):
            _run(data, names)


def test_the_manual_shows_the_table():
    page = Path(__file__).parents[1] / "docs/combinations.md"
    assert combinations.as_markdown() in page.read_text("utf-8"), "Run make manual"
