import numpy as np
import pytest
import reference
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from retire import RetireModel
from retire.datasets import make_sparse_regression


def test_with_every_term_selected_it_undoes_the_shrinkage_and_gives_ols():
    exog, endog = reference.sample(300, 3)
    fit = RetireModel(endog, exog, 0.5, np.inf).fit_regularized(0.03, penalty="l1")
    ols = sm.OLS(endog, exog).fit(cov_type="HC1")
    frame = fit.debias([1, 2, 3])
    assert abs(fit.params - ols.params)[1:].min() > 0.03
    assert_allclose(frame.coef, ols.params[1:], 1e-6)
    assert_allclose(frame.std_err, ols.bse[1:], 0.05)


def test_the_frame(frame):
    result = (
        smf.retire("y ~ x + z + C(g) + w", frame).fit_regularized(0.1).debias(["w", "C(g)"], 0.1)
    )
    assert list(result.index) == ["w", "C(g)[T.b]", "C(g)[T.c]"]
    assert list(result.columns) == ["coef", "std_err", "z", "pvalue", "lower", "upper"]
    assert_allclose(result.upper - result.coef, 1.6448536269514722 * result.std_err)
    assert ((result.pvalue < 0.1) == (result.lower * result.upper > 0)).all()


@pytest.mark.parametrize("penalty", ["l1", "scad"])
def test_z_scores_are_about_standard_normal_with_more_columns_than_rows(penalty):
    scores = []
    for seed in range(12):
        exog, endog, truth = make_sparse_regression(
            250, 300, "expectile", tau=0.8, random_state=seed
        )
        fit = RetireModel(endog, exog, 0.8).fit_regularized(0.07, penalty=penalty)
        frame = fit.debias(range(1, 21))
        scores += list((frame.coef - truth[1:21]) / frame.std_err)
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_terms_that_cannot_be_debiased(frame):
    fit = smf.retire("y ~ x + twice + z", frame.assign(twice=2 * frame.x)).fit_regularized(0.1)
    for terms, message in ("twice", "collinear"), ("Intercept", "constant"), ("xx", "unknown term"):
        with pytest.raises(ValueError, match=message):
            fit.debias(terms)
