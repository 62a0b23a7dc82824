"""Coefficients that rest on one row. That row's residual is zero, so no sandwich sees its noise."""

import numpy as np

from retire._typing import Indices
from retire.design.interface import Design
from retire.design.problem import row_blocks

_MAX_INFLATION = 100  # of a coefficient's least-squares variance, when one row is left out
_HIGH = 1 - 1 / _MAX_INFLATION  # the least leverage that can do that
_ROUNDING = 1e-10


def lone_rows(design: Design) -> tuple[Indices, Indices]:
    """The coefficients that rest on one row, and those rows."""
    basis = design.basis
    candidates = design.high_leverage(_HIGH)
    from_effects = design.effect_leverage(candidates)
    terms = rows = np.empty(0, dtype=np.intp)
    for block in row_blocks(len(candidates), len(basis.gram)):
        chosen = candidates[block]
        whitened = design.weighted_rows(chosen) @ basis.whitener
        room = 1 - from_effects[block] - np.einsum("ij,ij->i", whitened, whitened)
        high = room < 1 - _HIGH
        if high.any():
            loadings = basis.transform @ basis.whitener
            share = (whitened[high] @ loadings.T) ** 2 / (loadings**2).sum(axis=1)
            at, resting = np.nonzero(1 + share / room[high, None].clip(_ROUNDING) > _MAX_INFLATION)
            terms, rows = np.union1d(terms, resting), np.union1d(rows, chosen[high][at])
    return terms, rows
