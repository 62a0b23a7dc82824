"""Coefficients that rest on one row. That row's residual is zero, so no sandwich sees its noise."""

import numpy as np

from retire._typing import Indices
from retire.design.absorbed import AbsorbedDesign
from retire.design.interface import Design
from retire.design.problem import row_blocks

_MAX_INFLATION = 100  # of a coefficient's least-squares variance, when one row is left out
_HIGH = 1 - 1 / _MAX_INFLATION  # the least leverage that can do that
_ROUNDING = 1e-10
_NOTABLE = 0.1  # a leverage that at most ten rows per regressor can have


def lone_rows(design: Design) -> tuple[Indices, Indices]:
    """The coefficients that rest on one row, and those rows."""
    basis, shares = design.basis, design.shares
    if isinstance(design, AbsorbedDesign):
        candidates = _beside_effects(design)
        from_effects = design.effect_leverage(candidates)
    else:
        rms = np.sqrt(basis.gram.diagonal())
        scaled = basis.whitener * rms[:, None]
        # A row's length bounds its leverage, which rules out nearly all rows in one pass.
        largest_eigenvalue = np.abs(scaled @ scaled.T).sum(axis=1).max()
        candidates = design.long_rows(1 / rms**2, _HIGH / largest_eigenvalue)
        from_effects = np.zeros(len(candidates))
    terms = rows = np.empty(0, dtype=np.intp)
    for block in row_blocks(len(candidates), len(basis.gram)):
        chosen = candidates[block]
        whitened = design.rows(chosen) @ basis.whitener * np.sqrt(shares[chosen, None])
        room = 1 - from_effects[block] - np.einsum("ij,ij->i", whitened, whitened)
        high = room < 1 - _HIGH
        if high.any():
            loadings = basis.transform @ basis.whitener
            share = (whitened[high] @ loadings.T) ** 2 / (loadings**2).sum(axis=1)
            at, resting = np.nonzero(1 + share / room[high, None].clip(_ROUNDING) > _MAX_INFLATION)
            terms, rows = np.union1d(terms, resting), np.union1d(rows, chosen[high][at])
    return terms, rows


def _beside_effects(design: AbsorbedDesign) -> Indices:
    """The rows worth a solve each: their leverage is near 1 if their levels' parts count double."""
    long = design.long_rows(np.ones(design.p), _NOTABLE)
    by_level = (1 / design.level_shares[design.levels.codes[long]]).sum(axis=1)
    bound = design.shares[long] * ((design.rows(long) ** 2).sum(axis=1) + 2 * by_level)
    return long[bound > _HIGH]
