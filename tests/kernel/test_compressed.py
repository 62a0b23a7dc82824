import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from retire._kernel.columns import compressed
from retire._kernel.columns.sparse import SparseColumns
from retire.design.span import constant_column

SEEDS, DENSITIES = st.integers(0, 2**32 - 1), st.sampled_from([0, 0.05, 0.4, 1])


def _matrix(generator, shape, density):
    return sparse.csr_array(generator.normal(size=shape) * (generator.random(shape) < density))


def _dense(lines, width):
    bounds, indices, values = lines
    return sparse.csr_array((values, indices, bounds), (len(bounds) - 1, width)).toarray()


@given(SEEDS, DENSITIES, st.sampled_from([np.int32, np.int64]))
def test_lines_are_rearranged_as_numpy_would(seed, density, kind):
    generator = np.random.default_rng(seed)
    n, p, m = generator.integers(1, 40, 3)
    matrix, rows = _matrix(generator, (n, p), density), generator.integers(n, size=m)
    limits, expected = matrix.indptr.astype(np.intp), matrix.toarray()[rows]
    chosen, weights = (limits[rows], limits[rows + 1]), generator.random(m)

    columns = compressed.transposed(*chosen, matrix.indices.astype(kind), matrix.data, p)
    assert_array_equal(_dense(columns, m), expected.T)
    sums = [weights @ each for each in (expected != 0, expected, expected**2)]
    assert_allclose(compressed.moments(*columns, weights), sums, atol=1e-13)
    scaled = compressed.gathered(*chosen, matrix.indices.astype(np.int32), matrix.data, weights)
    assert_array_equal(_dense(scaled, p), expected * weights[:, None])


def test_a_scan_of_many_columns_equals_their_own_products():
    generator = np.random.default_rng(0)
    exog = _matrix(generator, (40, 12_000), 0.05).toarray()
    exog[:, 5], exog[:, 9] = 1, generator.normal(size=40)
    columns = SparseColumns(sparse.csr_array(exog), None, np.full(40, 1 / 40), 5)
    spread, vector = exog.std(axis=0), generator.normal(size=40)
    expected = vector @ (exog - exog.mean(axis=0)) / np.where(spread > 0, spread, 1)
    expected[5] = vector.sum()
    for which in generator.permutation(12_000)[:11_000], np.arange(100):
        assert_allclose(columns.correlated(which, vector), expected[which], atol=1e-12)


@given(st.lists(st.sampled_from([0, 1, 2, "gap", "change"]), min_size=1, max_size=4))
def test_a_sparse_constant_is_the_dense_one(kinds):
    late = {"gap": np.r_[np.ones(99), 0], "change": np.r_[np.ones(99), 3]}
    exog = np.column_stack([late[k] if k in late else np.full(100, float(k)) for k in kinds])
    expected = next((kinds.index(value) for value in (1, 2) if value in kinds), -1)
    assert constant_column(sparse.csr_array(exog)) == constant_column(exog) == expected
