"""What users of statsmodels and polars expect to work, and what a model must not share."""

import numpy as np
import pandas as pd
import patsy
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.mediation import Mediation

import retire
from retire import RetireModel


def test_later_edits_cannot_reach_a_fit(frame):
    (exog, endog), weights = reference.sample(), reference.random_weights(200)
    models = RetireModel(endog, exog, weights=weights), smf.retire("y ~ .", frame, weights="w")
    fits = [model.fit() for model in models]
    expected = [model.fit().summary().as_text() for model in models]
    endog *= 100
    weights[:50] = 0
    frame.loc[:, ["y", "x", "w"]] *= 100
    assert [fit.summary().as_text() for fit in fits] == expected
    for model in models:
        for name in "endog", "exog", "weights", "tau":
            with pytest.raises(AttributeError):
                setattr(model, name, 2 * getattr(model, name))
        for values in model.endog, model.exog, model.weights:
            with pytest.raises(ValueError, match="read-only"):
                values[0] = 1
    exog[:, 1] *= 100
    with pytest.raises(ValueError, match="exog has been changed in place"):
        fits[0].resid  # noqa: B018


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ . - k - b - w - firm", {}), ("y ~ x + z + w + g", {"drop_cols": ["w"]})],
)
def test_pairwise_tests_after_a_dot_or_dropped_columns(frame, engine, formula, options):
    ours = smf.retire(formula, frame, gamma=np.inf, **options).fit().t_test_pairwise("g")
    theirs = smf.ols("y ~ x + z + g", frame).fit(cov_type="HC0").t_test_pairwise("g")
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame)
    with pytest.raises(ValueError, match="categorical factor.*'g'"):
        smf.retire(formula, frame).fit().t_test_pairwise("x")


def test_mediation(frame, engine):
    frame = frame.assign(t=1.0 * frame.b, m=frame.b + frame.x)
    outcome = smf.retire("y ~ t + m + z", frame, gamma=np.inf)
    effects = Mediation(outcome, smf.ols("m ~ t", frame), "t", "m").fit(n_rep=15)
    expected = outcome.fit().params.m * smf.ols("m ~ t", frame).fit().params.t
    assert effects.ACME_avg.mean() == pytest.approx(expected, abs=0.8)
    with pytest.raises(NotImplementedError, match="no distribution"):
        Mediation(outcome, smf.retire("m ~ t", frame), "t", "m").fit(n_rep=1)


def test_the_members_that_ols_has(frame):
    model, ols = smf.retire("y ~ x + g", frame), smf.ols("y ~ x + g", frame)
    assert (model.df_model, model.df_resid) == (ols.df_model, ols.df_resid)
    fit = model.fit()
    assert len(fit.summary(slim=True).tables[0]) < len(fit.summary().tables[0])
    predicted = fit.get_prediction(frame[:2], row_labels=["p", "q"]).summary_frame()
    assert list(predicted.index) == ["p", "q"]
    for name in "llf", "aic", "bic":
        with pytest.raises(AttributeError, match="no likelihood"):
            getattr(fit, name)


def test_the_engines_description_of_the_design(frame, engine):
    model = smf.retire("y ~ center(x) + g * z + bs(w, df=3)", frame)
    if engine == "patsy":
        matrix = patsy.dmatrix(model.data.design_info, frame[:5])
    else:
        matrix = model.data.model_spec.get_model_matrix(frame[:5])
    assert_allclose(matrix, model.exog[:5])


def test_a_refit_predicts_from_raw_data_or_its_own_columns(frame, engine):
    fit = smf.retire("y ~ x + np.log(z) + g + w", frame).fit_regularized(0.08, refit=True)
    plain = fit.refitted
    assert "np.log(z)" in plain.params
    assert "w" not in plain.params
    design = pd.DataFrame(plain.model.exog, columns=plain.params.index)
    for new in frame, design, design.to_numpy():
        assert_allclose(plain.predict(new), fit.fittedvalues)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z"])
def test_a_refit_of_an_empty_selection(frame, formula):
    fit = smf.retire(formula, frame).fit_regularized(100, refit=True)
    assert fit.bse[["x", "z"]].isna().all()
    assert fit.conf_int().shape == (len(fit.params), 2)
    fit.remove_data()
    assert "Selected terms" in fit.summary().as_text()
    assert "tau" in retire.table(fit).as_text()


def test_a_table_of_debiased_estimates(frame):
    fit = smf.retire("y ~ x + z + w", frame).fit_regularized(0.05)
    debiased = fit.debias(["x", "w"], alpha=0.1)
    cells = retire.table(debiased, alpha=0.1, digits=3).to_frame().iloc[:, 0]
    assert cells["w"] == "{:.3f} ({:.3f}, {:.3f})".format(
        *debiased.loc["w", ["coef", "lower", "upper"]]
    )
    assert cells["n"] == "120"
    assert "debiased" in retire.table({"SCAD": fit, "fixed": debiased}, "se").as_text()


def test_polars_columns_that_numpy_lacks_and_expressions(frame, engine):
    pl = pytest.importorskip("polars")
    data = pl.DataFrame({name: frame[name].tolist() for name in "xykw"}).with_columns(
        pair=pl.struct("x", "k"),
        array=pl.concat_list("x", "w").list.to_array(2),
        wide=pl.col("k").cast(pl.Int128),
        gappy=pl.when(pl.col("x") > -1).then(pl.col("x")),
    )
    expected = smf.retire("y ~ x + k", frame[frame.x > 0], weights="w").fit()
    fit = smf.retire("y ~ x + wide", data, pl.col("gappy") > 0, weights=2 * pl.col("w")).fit()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data), expected.predict(frame))


def test_errors_name_the_row_term_or_column(frame):
    frame.index = [f"r{k}" for k in range(120)]

    def spoilt(column, value):
        return frame.assign(**{column: frame[column].mask(frame.index == "r7", value)})

    for call, message in (
        (lambda: smf.retire("y ~ np.log(z)", spoilt("z", 0)), r"'np.log\(z\)', in row 'r7'"),
        (lambda: smf.retire("y ~ x:g", spoilt("x", np.inf)), "'x', in row 'r7'"),
        (lambda: smf.retire("y ~ x", spoilt("x", None), missing="raise"), "'x', in row 'r7'"),
        (lambda: smf.retire("y ~ x", spoilt("w", -1), weights="w"), "negative.* row 'r7'"),
        (lambda: RetireModel(spoilt("y", None).y, frame[["x"]]), "'y', in row 'r7'"),
        (lambda: RetireModel(frame.y.values, spoilt("x", 1e200).x.values), "'x1'.* row 7"),
        (lambda: smf.retire("y ~ g", frame).fit().predict(spoilt("g", "?")), "row 'r7'"),
        (lambda: smf.retire("y ~ x", spoilt("g", None)).fit_cv(groups="g"), "row 'r7'"),
        (lambda: smf.retire("y ~ g", spoilt("g", "?")).fit(cov_type="HC3"), "row 'r7'"),
        (lambda: smf.retire("y ~ x + C(z)", frame).fit(), r"'C\(z\)' alone has 119"),
        (lambda: smf.retire("y ~ x.where(b) + z.mask(b)", frame), r"Most are in 'x.where\(b\)'"),
        (lambda: smf.retire("y ~ x", {"y": [1, 2, 3], "x": [1, 2]}), "'y' has 3, 'x' has 2"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
