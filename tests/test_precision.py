"""Collinearity is judged at the precision that the regressors came in."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

from retire import RetireModel


@pytest.fixture
def data():
    generator, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(480), 12)
    data = pd.DataFrame(generator.normal(size=(480, 3)), columns=list("yxz")).astype("float32")
    factor = generator.uniform(1, 2, 480).astype("float32")
    size = generator.lognormal(3, 1, 40).astype("float32")[firm] * factor / factor
    return data.assign(firm=firm, year=2000 + year, size=size, total=data.x + data.z)


@pytest.mark.parametrize("stored", ["float32", "float64", "Float32", "float16"])
@pytest.mark.parametrize(
    ("formula", "redundant"),
    [
        ("y ~ x + size | firm", "size"),
        ("y ~ x + np.log(size) | firm + year", "np.log(size)"),
        ("y ~ x + C(firm) + size", "size"),
        ("y ~ x + z + total", "total"),
        ("y ~ x + z + total | firm", "total"),
    ],
)
def test_a_column_that_only_rounding_sets_apart_is_collinear(
    data, engine, stored, formula, redundant
):
    data = data.astype(dict.fromkeys(["x", "z", "size", "total"], stored))
    with pytest.raises(ValueError, match="collinear"):
        smf.retire(formula, data).fit()
    model = smf.retire(formula, data, collinear="drop")
    assert model.collinear_columns == [redundant]
    assert_allclose(
        model.fit().params, smf.retire(formula.replace(f"+ {redundant}", ""), data).fit().params
    )


@pytest.mark.parametrize("kind", ["frame", "array", "sparse", "dask frame", "dask formula"])
def test_every_way_in_keeps_the_precision(data, kind):
    exog = data[["x", "z", "total"]]
    if "dask" in kind:
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    given = {"array": exog.to_numpy(), "sparse": sparse.csr_array(exog.to_numpy())}
    model = RetireModel(data.y, given.get(kind, data[list(exog)]))
    with pytest.raises(ValueError, match="collinear.*single-precision"):
        (smf.retire("y ~ x + z + total", data) if "formula" in kind else model).fit()


def test_exact_values_and_small_real_differences_are_not_rounding(data):
    years = data.assign(year=data.year.astype("float32"))
    formula = "y ~ year + I(year**2) + I(year**3)"
    assert_allclose(smf.retire(formula, years).fit().params, smf.retire(formula, data).fit().params)
    data["near"] = (data.x + 1e-5 * data.z).astype("float32")
    assert smf.retire("y ~ x + near | firm", data).fit().converged
