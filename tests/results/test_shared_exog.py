import numpy as np
import pytest

from retire import RetireModel


@pytest.mark.parametrize(
    "use",
    [
        lambda path: path.predict(),
        lambda path: path.information_criterion(),
        lambda path: path.at(0.0123),
    ],
)
def test_a_path_notices_that_its_exog_was_edited(use):
    generator = np.random.default_rng(0)
    exog = np.column_stack([np.ones(100), generator.normal(size=(100, 3))])
    path = RetireModel(exog.sum(axis=1) + generator.normal(size=100), exog).fit_path(n_alphas=5)
    exog[:, 1] *= 2
    with pytest.raises(ValueError, match="changed in place"):
        use(path)
