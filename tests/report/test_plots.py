import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose


@pytest.fixture
def model(frame):
    return smf.retire("y ~ .", frame[["y", "x", "z", "w"]].rename(columns={"x": "_$a^{ $"}))


def test_the_path(model, pyplot):
    path, (figure, ax) = model.fit_path(n_alphas=9), pyplot.subplots()
    assert path.plot(ax=ax) is figure
    assert ax.get_legend().get_texts()[0].get_text() == "_$a^{ $"
    assert_allclose(ax.lines[1].get_data(), [path.alphas, path.params.iloc[:, 1]])
    figure.savefig(io.BytesIO())  # fails if the name is read as mathematics
    assert model.fit_path([1, 0.1, 0]).plot().axes[0].get_xscale() == "symlog"


def test_the_cv_curve(model, pyplot):
    cv = model.fit_cv(3).cv
    curve, best, sparse = cv.plot().axes[0].lines
    assert_allclose(curve.get_data(), [cv.alphas, cv.mean])
    assert (best.get_xdata()[0], sparse.get_xdata()[0]) == (cv.alpha_min, cv.alpha_1se)


def test_coefficients_across_levels(model, frame, pyplot):
    process = model.fit_expectiles([0.8, 0.2, 0.5])
    figure = process.plot()
    figure.savefig(io.BytesIO())
    assert [ax.get_title() for ax in figure.axes] == model.exog_names[1:]
    estimates, ols = figure.axes[1].lines
    assert_allclose(estimates.get_ydata(), process.params.loc["z"].sort_index())
    assert ols.get_ydata()[0] == pytest.approx(smf.ols("y ~ x + z + w", frame).fit().params.z)
    band = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(np.max([fit.conf_int().loc["z", 1] for fit in process]))
    own, ax = pyplot.subplots()
    assert process.plot("z", ax=ax) is own
    with pytest.raises(ValueError, match="1 axes for 3"):
        process.plot(ax=ax)
