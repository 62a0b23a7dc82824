import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from retire._kernel.steps.linesearch import step_length
from retire.objective.loss import LOSSES, Loss

RESID = np.linspace(-9.03, 9, 301)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("gamma", [0.01, 2.5, np.inf])
def test_value_and_score_follow_the_definitions(name, gamma):
    loss = Loss(name, 0.3)
    assert_allclose(loss.value(RESID, gamma), reference.loss(RESID, 0.3, gamma, name), 1e-10)
    assert_allclose(loss.score(RESID, gamma), reference.score(RESID, 0.3, gamma, name), 1e-12)


@pytest.mark.parametrize("name", LOSSES)
def test_each_derivative_matches_finite_differences(name):
    loss, h = Loss(name, 0.8), 1e-6
    for function, derivative in (loss.value, loss.score), (loss.score, loss.curvature):
        numeric = (function(RESID + h, 2.5) - function(RESID - h, 2.5)) / (2 * h)
        assert_allclose(derivative(RESID, 2.5), numeric, atol=1e-7)


@pytest.mark.parametrize("name", LOSSES)
def test_a_huge_gamma_gives_the_square_without_cancellation(name):
    for gamma in (1e14, 1e200):
        assert_allclose(Loss(name, 0.5).value(RESID, gamma), RESID**2 / 4, 1e-12)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("stretch", [0.5, 3, 1e9])
def test_the_line_search_lowers_the_loss_however_long_the_step(name, stretch):
    resid, weights = RESID + 2, np.full(len(RESID), 1 / len(RESID))
    change = np.full(len(resid), 2.0 * stretch)
    length = step_length(LOSSES.index(name), 0.5, 0.01, resid, change, weights)
    before, after = (
        reference.loss(resid - t * change, 0.5, 0.01, name).mean() for t in (0, length)
    )
    assert after < before
    if stretch > 1:
        assert length * change[0] == pytest.approx(np.median(resid), abs=0.05)
    assert step_length(LOSSES.index(name), 0.5, 0.01, resid, -change, weights) == 0
