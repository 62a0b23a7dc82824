import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import retire
from retire import RetireModel


def test_later_columns_go_and_are_named(frame, engine):
    data = frame.assign(sum=frame.x + frame.z, one=1.0, is_b=1.0 * (frame.g == "b"))
    with pytest.raises(ValueError, match="collinear='drop'"):
        smf.retire("y ~ .", data).fit()
    model, clean = smf.retire("y ~ .", data, collinear="drop"), smf.retire("y ~ .", frame)
    assert model.collinear_columns == ["sum", "one", "is_b"]
    fit = model.fit()
    assert_allclose(fit.bse, clean.fit().bse)
    assert_allclose(fit.predict(data), clean.fit().fittedvalues)
    assert len(fit.t_test_pairwise("g").result_frame) == 3
    fit.remove_data()
    for report in fit.summary(), model.fit_path(n_alphas=2).summary(), retire.table(fit):
        assert "Dropped as collinear: 'sum', 'one', 'is_b'." in report.as_text()


@pytest.mark.filterwarnings("ignore::retire.ClippingWarning")
@given(seed=st.integers(0, 10**6), weighted=st.booleans(), n=st.sampled_from([9, 60]))
def test_the_kept_columns_are_those_that_raise_the_rank(seed, weighted, n):
    generator = np.random.default_rng(seed)
    base, endog = reference.sample(n, 5, seed)
    mixes = generator.integers(-2, 3, (6, 7)) * (generator.random((6, 7)) < 0.3)
    exog = np.column_stack([np.ones(n), base @ mixes * 10.0 ** generator.integers(-3, 4, 7)])
    weights = 1.0 * (np.arange(n) > 1) if weighted else None
    unit = np.column_stack([np.eye(6)[0], mixes])
    ranks = [np.linalg.matrix_rank(unit[:, : j + 1]) for j in range(8)]
    kept = np.flatnonzero(np.diff(ranks, prepend=0))
    model = RetireModel(endog, exog, weights=weights, collinear="drop")
    assert_allclose(model.exog, exog[:, kept])
    fit = model.fit_regularized(0.1)
    assert_allclose(fit.predict(exog), fit.predict(exog[:, kept]))


def test_a_lack_of_rows_makes_no_column_redundant():
    exog, endog = reference.sample(20, 50)
    exog[:, 3], exog[7] = exog[:, 1] - exog[:, 2], exog[8]
    assert RetireModel(endog, exog, collinear="drop").collinear_columns == ["x3"]


def test_the_constant_stays_wherever_it_stands():
    dummies = np.eye(3)[np.arange(30) % 3]
    model = RetireModel(np.arange(30), np.column_stack([dummies, np.ones(30)]), collinear="drop")
    assert model.exog_names == ["x1", "x2", "const"]
