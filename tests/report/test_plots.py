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


def test_a_wide_model_shows_its_narrow_terms_and_says_so(frame, pyplot):
    process = smf.retire("y ~ C(np.arange(120) // 4) + x", frame).fit_expectiles([0.3, 0.7])
    figure = process.plot(simultaneous=True)
    assert len(figure.axes) == 16 and figure.axes[-1].get_title() == "x"
    assert "16 of 30" in figure.texts[0].get_text() and figure.get_figheight() < 12
    band = figure.axes[-1].collections[0].get_paths()[0].vertices[:, 1]
    expected = process.conf_int(simultaneous=True).xs("x", level="term")
    assert_allclose([band.min(), band.max()], [expected.lower.min(), expected.upper.max()])
    assert len(process.plot(max_terms=None).axes) == 30


def test_no_legend_covers_an_axes(model, pyplot):
    process = model.fit_expectiles([0.3, 0.7])
    own = process.plot("z", ax=pyplot.subplots()[1])
    for figure in own, process.plot(), model.fit_path().plot(), model.fit_cv(3).cv.plot():
        figure.draw_without_rendering()
        (legend,) = filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)])
        assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)
