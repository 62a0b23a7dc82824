"""The paper's two data sets and its simulation designs."""

from retire.datasets.applications import fetch_india, fetch_jtpa
from retire.datasets.simulation import SparseRegression, make_sparse_regression

__all__ = ["SparseRegression", "fetch_india", "fetch_jtpa", "make_sparse_regression"]
