import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def panel():
    """Forty firms over eight years, with skewed noise."""
    generator, n = np.random.default_rng(0), 320
    data = pd.DataFrame({"firm": np.arange(n) // 8, "year": 2000 + np.arange(n) % 8})
    data["region"] = generator.choice(["north", "south", "east"], n)
    effect = generator.normal(size=40)[data.firm] + np.sin(data.year)
    data["x"], data["z"] = generator.normal(size=n) + effect / 2, generator.uniform(1, 3, n)
    data["g"], data["w"] = generator.choice(list("abc"), n), generator.uniform(0.5, 2, n)
    data["y"] = effect + data.x - data.z + generator.lognormal(size=n)
    return data
