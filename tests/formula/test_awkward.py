"""Random awkward frames and options give a sound fit, a warning, or one of our own errors."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import reference
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import retire

COLUMNS = {
    "normal": lambda g, n: g.normal(size=n),
    "cauchy": lambda g, n: g.standard_cauchy(n),
    "huge": lambda g, n: 1e12 * g.normal(size=n),
    "tiny": lambda g, n: 1e-12 * g.normal(size=n),
    "far": lambda g, n: 1e9 + g.normal(size=n),
    "constant": lambda g, n: np.full(n, 0.1),
    "zeros": lambda g, n: g.exponential(size=n) * (g.random(n) < 0.1),
    "outlier": lambda g, n: np.r_[1e9, g.normal(size=n - 1)],
    "rising": lambda g, n: np.arange(n),
    "integer": lambda g, n: pd.array(g.integers(0, 3, n), "Int8"),
    "bool": lambda g, n: pd.array(g.random(n) < 0.3, "boolean"),
    "text": lambda g, n: pd.array(g.choice(["a", "b c", "1,2"], n), "string"),
    "category": lambda g, n: pd.Categorical(g.integers(0, 3, n), range(5)),
}
CALLS = {
    **{method: lambda m, method=method: m.fit(method) for method in reference.METHODS},
    "HC3": lambda m: m.fit(cov_type="HC3"),
    "cluster": lambda m: m.fit(cov_type="cluster", cov_kwds={"groups": "a"}, use_t=True),
    "process": lambda m: m.fit_expectiles([0.2, 0.9])[0.9],
    "scad": lambda m: m.fit_regularized(0.05),
    "refit": lambda m: m.fit_regularized(0.05, refit=True, standardize=False),
    "path": lambda m: m.fit_path(n_alphas=4, penalty="mcp").select("hbic"),
    "cv": lambda m: m.fit_cv(3, n_alphas=4, penalty="l1", L1_wt=0.5),
}


@st.composite
def frames(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.sampled_from([60, 25, 8, 3, 1]))
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=4, max_size=4))
    frame = pd.DataFrame(
        {c: COLUMNS[kind](generator, n) for c, kind in zip("yabc", kinds, strict=True)}
    )
    frame = frame.mask(generator.random(frame.shape) < draw(st.sampled_from([0, 0.05, 0.4])))
    return frame.assign(w=generator.integers(0, 4, n)).set_axis(generator.integers(0, n, n))


@settings(max_examples=8 * settings().max_examples)
@given(
    frames(),
    st.sampled_from(["y ~ . - w", "y ~ a", "y ~ 1", "y ~ 0 + a + b", "y ~ a * b", "y ~ C(c) + a"]),
    st.sampled_from(list(CALLS)),
    st.fixed_dictionaries(
        {
            "tau": st.sampled_from([0.5, 0.01, 0.8, 0.99]),
            "gamma": st.sampled_from(["auto", "mad", 1.0, np.inf]),
            "loss": st.sampled_from(reference.LOSSES),
            "weights": st.sampled_from([None, "w"]),
        }
    ),
)
def test_no_crash_and_no_silent_nan(frame, formula, call, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            fit = CALLS[call](smf.retire(formula, frame, **options))
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if (
                Path(retire.__file__).parent in Path(origin.filename).parents
                and "raise" in origin.line
            ):
                return
            raise
        assert np.isfinite([*fit.params, *fit.resid, fit.kkt_residual, fit.clipped_fraction]).all()
        assert fit.gamma > 0
        assert fit.converged or any("converge" in str(warning.message) for warning in caught)
        assert "nan" not in fit.summary().as_text().split()
