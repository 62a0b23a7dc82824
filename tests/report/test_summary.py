import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib import summary, summary2

import retire


def _words(report):
    return " ".join(report.as_text().split())


def test_the_summary_says_what_was_fitted(frame):
    fit = smf.retire("y ~ x", frame, tau=0.8, loss="log_cosh").fit(cov_type="HC1", use_t=True)
    assert isinstance(fit, retire.RetireResults)
    assert isinstance(fit.summary(), summary.Summary)
    null = smf.retire("y ~ 1", frame, tau=0.8, gamma=fit.gamma, loss="log_cosh").fit(cov_type="HC1")
    full, empty = (reference.loss(f.resid, 0.8, fit.gamma, "log_cosh").mean() for f in (fit, null))
    for report in fit.summary(), fit.summary2():
        for fact in (
            *("Tau: 0.8", "Loss: log_cosh", "Gamma rule: auto", f"Gamma: {fit.gamma:.7g}"),
            *(
                "Covariance Type: HC1",
                "Converged: True",
                f"Pseudo R-squared: {1 - full / empty:.4f}",
            ),
            *(f"Share clipped: {fit.clipped_fraction:.2%}", f"x {fit.params.x:.4f}", "P>|t|"),
        ):
            assert fact in _words(report)
    assert_allclose(fit.summary2().tables[1]["Std.Err."], fit.bse)


def test_a_penalised_summary_lists_selected_terms_without_errors(frame):
    model = smf.retire("y ~ x + z + w", frame)
    fit = model.fit_regularized(0.1)
    text = _words(fit.summary())
    assert "Selected terms: 2 of 3" in text
    assert f"z {fit.params.z:.4f}" in text
    assert "std err" not in text
    assert not hasattr(fit, "bse")
    assert "Only the first 2" in _words(fit.summary(max_terms=2))
    assert "3-fold cross-validation" in _words(model.fit_cv(3).summary())


def test_a_refit_is_the_plain_fit_on_the_selected_terms_and_says_so(frame):
    refit = smf.retire("y ~ x + w + z", frame).fit_regularized(0.1, refit=True)
    plain = smf.retire("y ~ x + z", frame).fit()
    assert_allclose(refit.params, np.insert(plain.params.to_numpy(), 2, 0))
    assert_allclose(refit.bse, np.insert(plain.bse.to_numpy(), 2, np.nan))
    assert_allclose(refit.predict(frame), plain.fittedvalues)
    assert "conditional on selection" in _words(refit.summary())


@pytest.fixture
def fits(frame):
    return list(smf.retire("y ~ x + g", frame).fit_expectiles([0.2, 0.8]))


def test_summary_col_takes_our_results(fits):
    assert f"({fits[1].bse.x:.4f})" in summary2.summary_col(fits, stars=True).as_text()


def test_stargazer_takes_our_results(fits):
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"({fits[1].bse.x:.3f})" in stargazer.Stargazer(fits).render_latex()


def test_maketables_takes_our_results(fits):
    maketables = pytest.importorskip("maketables")
    assert f"{fits[1].params.x:.3f}" in maketables.ETable(fits).make(type="tex")
