"""A model's own options, and its data read as they say."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from retire import checks
from retire._typing import Collinear, Missing
from retire.data import arrays
from retire.data.dataset import Dataset
from retire.data.formula import bar, build
from retire.data.partitions import build as partitioned
from retire.data.partitions.graph import is_dask
from retire.design.matrices import is_sparse
from retire.objective.gamma import check_gamma
from retire.objective.loss import LOSSES, Loss
from retire.options import combinations


def loss_and_gamma(given: Mapping[str, Any]) -> tuple[Loss, float | str]:
    checks.choice("collinear", given["collinear"], get_args(Collinear))
    name, tau = (
        checks.choice("loss", given["loss"], LOSSES),
        checks.number("tau", given["tau"], 0, 1),
    )
    return Loss(name, tau), check_gamma(given["gamma"])


def finished(data: Dataset, loss: Loss, given: Mapping[str, Any]) -> Dataset:
    if given["hasconst"] is not None:
        data = replace(data, hasconst=checks.flag("hasconst", given["hasconst"]))
    return data.without_collinear(loss) if given["collinear"] == "drop" else data


def _check_storage(**asked: bool) -> None:
    combinations.check(*(name for name, is_asked in asked.items() if is_asked))


def from_arrays(endog: Any, exog: Any, weights: Any, missing: Any, absorb: Any) -> Dataset:
    checks.choice("missing", missing, get_args(Missing))
    on_dask = is_dask(exog) or is_dask(endog)
    _check_storage(sparse=is_sparse(exog), absorbed=absorb is not None, Dask=on_dask)
    if on_dask:
        return partitioned.from_arrays(endog, exog, weights, missing)
    return arrays.from_arrays(endog, exog, weights, missing, absorb)


def from_formula(
    formula: str,
    data: Any,
    subset: Any,
    drop_cols: Any,
    weights: Any,
    missing: Any,
    scope: Mapping[str, Any],
    sparse: Any,
) -> Dataset:
    checks.choice("missing", missing, get_args(Missing))
    sparse = checks.flag("sparse", sparse)
    if not is_dask(data):
        dataset = build.from_formula(
            formula, data, subset, drop_cols, weights, missing, scope, sparse
        )
        _check_storage(sparse=sparse, absorbed=dataset.absorbed is not None)
        return dataset
    _check_storage(
        sparse=sparse, absorbed=isinstance(formula, str) and bar.has_bar(formula), Dask=True
    )
    if subset is not None:
        raise ValueError("subset is not available with Dask data. Filter the Dask frame.")
    return partitioned.from_formula(formula, data, drop_cols, weights, missing, scope)
