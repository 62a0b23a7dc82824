import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from retire import RetireModel


@pytest.fixture
def fit(frame):
    return smf.retire("y ~ x + np.log(z) + g + C(k) + b", frame).fit()


def test_every_row_and_the_index_are_kept(fit, frame):
    new = frame[:4].set_axis(list("aabb")).astype({"k": float})
    new.iloc[1, 0], new.iloc[2, 3] = np.nan, None
    expected = fit.fittedvalues[:4].to_numpy() * [1, np.nan, np.nan, 1]
    assert list(fit.predict(new).index) == list("aabb")
    assert_allclose(fit.predict(new), expected)
    assert_allclose(fit.predict(new.to_dict("list")), expected)
    assert_allclose(fit.get_prediction(new).summary_frame()["mean"], expected)
    assert len(fit.predict(new[:0])) == 0


@pytest.mark.parametrize("column", ["x", "z", "g", "k", "b"])
def test_a_column_that_is_wholly_missing(fit, frame, column):
    assert fit.predict(frame[:2].assign(**{column: None})).isna().all()


def test_one_row_in_each_form(fit, frame):
    row = frame.loc[7]
    for new in row, row.to_dict(), [row.to_dict()], frame[7:8].astype({"g": "category"}):
        assert_allclose(fit.predict(new), [fit.fittedvalues[7]])
    assert_allclose(fit.predict(fit.model.exog[7], transform=False), [fit.fittedvalues[7]])


def test_an_intercept_alone(frame):
    fit = smf.retire("y ~ 1", frame).fit()
    assert_allclose(fit.predict(frame[:3]), [fit.params.iloc[0]] * 3)


def test_bad_new_data_is_named(fit, frame):
    for change, message in (
        ({"g": "zebra"}, "Column 'g' has the level 'zebra'"),
        ({"k": 9}, "Column 'k' has the level 9"),
        ({"x": "1,5"}, "'x' of the new data must be numeric"),
        ({"x": np.inf}, "infinite values .* 'x'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.predict(frame.assign(**change))
    with pytest.raises(ValueError, match="lacks the model's columns 'z'"):
        fit.predict(frame.drop(columns="z"))
    with pytest.raises(ValueError, match="cannot be evaluated"):
        smf.retire("y ~ C(k // 2)", frame).fit().predict(frame.assign(k=9))


def test_array_models_match_columns_by_name(frame):
    fit = RetireModel(frame.y, frame[["x", "z", "w"]]).fit_regularized(0.5)
    assert_allclose(fit.predict(frame.iloc[:, ::-1]), fit.fittedvalues)
    assert fit.params["w"] == 0
    assert fit.predict(frame.assign(w=pd.NA)).isna().all()
    with pytest.raises(ValueError, match="lacks the model's columns 'z'"):
        fit.predict(frame[["x", "k", "w"]])
    with pytest.raises(ValueError, match="has 3 columns"):
        fit.predict(np.ones((4, 2)))
