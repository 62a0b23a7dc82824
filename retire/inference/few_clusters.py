"""A coefficient's effective number of clusters (Carter, Schnepel and Steigerwald 2017)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from retire._typing import Floats
from retire.design.interface import Design

FEW = 8  # below this, clustered 95% intervals cover under about 90%
TOO_FEW = 3  # and below this, the jackknife's fail too


def effective_counts(design: Design, terms: Sequence[int], clusters: Any) -> Floats:
    """One over the sum of the squares of the clusters' shares in each least-squares variance."""
    basis = design.basis
    directions = basis.transform[list(terms)] @ basis.whitener
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return 1 / design.cluster_shares(basis.whitener @ directions.T, clusters)
