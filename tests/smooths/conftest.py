import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def curves():
    """A wave in x, a rising curve in a skewed z, and a line in v."""
    generator, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"x": generator.random(n), "z": generator.lognormal(size=n)})
    data["v"], data["w"] = generator.normal(size=n), generator.uniform(0.5, 2, n)
    data["g"], data["firm"] = generator.choice(["a", "b"], n), np.arange(n) % 25
    signal = np.sin(6 * data.x) + np.log1p(data.z) + data.v
    return data.assign(y=signal + generator.standard_t(5, n) / 3)
