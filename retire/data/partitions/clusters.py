"""Cross-products of clusters' sums. Each cluster meets in a bucket, and only products leave it."""

import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from retire import checks
from retire._typing import Floats
from retire.data.frames import EXACT_FLOATS, parses
from retire.data.labels import doubt_about, factorized, plain_label
from retire.data.partitions.graph import Partitions, add_tree, fresh_name, fused, run
from retire.design.sums import total

_PARTITIONS_PER_BUCKET, _MOST_BUCKETS = 2, 256


def _plain(labels: pd.Series) -> pd.Series:
    """In a type that depends on its values alone, since partitions' types can differ.

    Long integers are decimals, which pandas never merges into another partition's floats.
    """
    codes, levels = factorized("groups", labels)
    distinct = pd.Series(np.asarray(levels))
    if distinct.dtype == object:
        distinct = distinct.infer_objects()
    if distinct.dtype.kind in "iu" and distinct.astype(float).abs().max() >= EXACT_FLOATS:
        distinct = pd.Series([Decimal(label) for label in distinct.tolist()])
    return distinct.iloc[codes].reset_index(drop=True)


def hashes(labels: pd.Index) -> Any:
    """Near twins share one, and so meet."""
    if labels.dtype.kind in "iufb":
        return pd.util.hash_array(labels.to_numpy(float) + 0.0)
    plain = np.array([plain_label(label) for label in labels], dtype=object)
    numbers = np.array([float(text) if parses(text) else np.nan for text in plain]) + 0.0
    return np.where(np.isnan(numbers), pd.util.hash_array(plain), pd.util.hash_array(numbers))


def _sums(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(level=list(range(rows.index.nlevels)), sort=False).sum()


def _split(
    leaf: Callable[..., Any], cells: Sequence[list[int]], n_buckets: int, *arguments: Any
) -> list[tuple[Any, ...] | None]:
    """For each bucket, each way's sums by label."""
    influences, labels = leaf(*arguments)
    if len(influences) == 0:
        return [None] * n_buckets
    labels, ways = list(map(_plain, labels)), []
    for cell in cells:
        sums = pd.DataFrame(influences).groupby([labels[k] for k in cell], sort=False).sum()
        keys = sum(hashes(sums.index.get_level_values(k)) >> 8 for k in range(len(cell)))
        ways.append([sums[keys % n_buckets == bucket] for bucket in range(n_buckets)])
    return list(zip(*ways, strict=True))


def _merge(*parts: tuple[pd.DataFrame, ...] | None) -> tuple[pd.DataFrame, ...] | None:
    present = [part for part in parts if part is not None]
    return tuple(_sums(pd.concat(way)) for way in zip(*present, strict=True)) or None


def _products(ways: tuple[pd.DataFrame, ...] | None) -> Any:
    """Each way's products and count, and any doubts about its labels."""
    return ways and tuple(
        (
            sums.to_numpy().T @ sums.to_numpy(),
            len(sums),
            [doubt_about(sums.index)] * (sums.index.nlevels == 1),
        )
        for sums in ways
    )


def products(
    partitions: Partitions, leaf: Callable[..., Any], cells: Sequence[list[int]]
) -> list[tuple[Floats, int]]:
    """`leaf` gives a partition's rows and label columns. Each of `cells` lists those to cross."""
    count = min(max(len(partitions) // _PARTITIONS_PER_BUCKET, 1), _MOST_BUCKETS)
    count = min(count, max(int(len(partitions) ** 0.5), 8))  # tasks grow as their product
    graph, leaves = fused(*partitions.mapped(partial(_split, leaf, cells, count)))
    buckets: list[Any] = []
    for bucket in range(count):
        name = fresh_name("bucket")
        pieces = {(name, k): (operator.itemgetter(bucket), key) for k, key in enumerate(leaves)}
        graph.update(pieces)
        buckets.append(fresh_name("products"))
        graph[buckets[-1]] = (_products, add_tree(graph, list(pieces), _merge))
    found = run(graph, add_tree(graph, buckets, total), leaves, partitions.client)
    if min(n_clusters for _, n_clusters, _ in found) < 2:
        raise ValueError("groups has a single cluster, but at least two are needed.")
    for doubt in list(filter(None, (each for _, _, doubts in found for each in doubts)))[:1]:
        checks.warn(f"groups {doubt}")
    return [(sums, n_clusters) for sums, n_clusters, _ in found]
