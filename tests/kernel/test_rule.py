import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from retire._kernel.gamma.fixedpoint import GammaSearch
from retire._kernel.gamma.quantile import quantile
from retire.objective.gamma import ResponseProfile


@given(
    n=st.sampled_from([1, 2, 3, 10, 101, 5000]),
    level=st.sampled_from([0, 0.3, 0.5, 0.99, 1]),
    shape=st.sampled_from(["random", "sorted", "tied", "equal"]),
    seed=st.integers(0, 99),
)
def test_quantiles_equal_numpy_and_a_sorted_weighted_twin(n, level, shape, seed):
    values = np.random.default_rng(seed).standard_cauchy(n)
    values = {"sorted": np.sort(values), "tied": values.round(), "equal": np.ones(n)}.get(
        shape, values
    )
    weights = reference.random_weights(n, seed)
    assert quantile(values, level) == pytest.approx(np.quantile(values, level), 1e-9)
    assert quantile(values, level, np.full(n, 7.0)) == pytest.approx(
        np.quantile(values, level), 1e-9
    )
    expected = reference.quantile(values, level, weights)
    assert quantile(values, level, weights) == pytest.approx(expected, 1e-8, 1e-9)


@pytest.mark.parametrize("name", ["resistant", "mad"])
@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("zeros", [0, 0.2, 0.4, 0.97])
@pytest.mark.parametrize("weighted", [False, True])
def test_rules_follow_their_definition(name, tau, zeros, weighted):
    generator = np.random.default_rng(0)
    endog = generator.standard_t(1.5, 300) * (generator.random(300) >= zeros)
    resid = endog - generator.normal(0, 0.1, 300)
    weights = reference.random_weights(300) if weighted else None
    rule = ResponseProfile(endog, weights).rule(name, tau, 7)
    for earlier in resid, 1.05 * resid:  # what the rule remembers must not matter
        rule(earlier)
    assert rule(resid) == pytest.approx(
        reference.gamma_rule(name, resid, endog, tau, 7, weights), 1e-10
    )


@pytest.mark.parametrize("start", [1e-3, 1.0, 1e4])
def test_the_search_settles_where_plain_repetition_cycles(start):
    search, gamma = GammaSearch(1e-12), start
    for _ in range(60):
        if abs(8 / gamma**2 - gamma) < 1e-10:
            break
        gamma = search.refine(gamma, 8 / gamma**2)
    assert gamma == pytest.approx(2, 1e-9)
