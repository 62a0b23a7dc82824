"""Chooses a roughness penalty's strengths, and which of its constraints bind.

Both are found on the quadratic model of the loss at the current fit, so they cost no pass over the
rows. The strengths maximise that model's restricted likelihood, by the Fellner-Schall updates of
Wood and Fasiolo (2017).
"""

import numpy as np
from scipy import linalg, optimize

from retire._typing import Floats, Mask
from retire.design.problem import Problem
from retire.objective.roughness import STIFFEST, Smoothing
from retire.solvers.position import Position

_FIRST_DIRECTIONS = 8  # on the wiggly side, since a straight line is often a local optimum
_WEAKEST, _STRONGEST = 1e-5, 1e5  # over the curvature: in the roughest direction, and the smoothest
_MAX_UPDATES, _BALANCED, _LONGEST_STEP, _GAIN = 200, 1e-5, 3.0, 1.6
_FREE_ROUNDS, _PATIENT_ROUNDS = 4, 15  # after which steps are damped; and constraints only added
_DAMPING = 1e-10
_LEAST_LEFT = 0.2  # of the effective rows, once the fit has used its degrees of freedom


class Smoother:
    """`propose` looks at the position, and `accept` gives it the penalty that was proposed."""

    def __init__(self, problem: Problem, position: Position) -> None:
        assert problem.objective.roughness is not None
        self._whole, self._position = problem.objective.roughness, position
        design, self._loss, self._n_absorbed = position.design, position.loss, problem.n_absorbed
        self._roughness = roughness = self._whole.times(design.basis.transform)
        self._is_free = np.isnan(roughness.given)
        self.has_choices = bool(self._is_free.any() or len(roughness.rising))
        self._share_squares = design.dot(design.shares, design.shares)
        # In these coordinates the penalty is diagonal, and acts on the first few alone.
        whitener, r = design.basis.whitener, len(roughness.rows)
        axes, triangle = np.linalg.qr((roughness.rows @ whitener).T, "complete")
        axes[:, :r] = np.linalg.solve(triangle[:r], axes[:, :r].T).T
        self._axes = whitener @ axes
        self._rising = (
            roughness.rising / np.linalg.norm(roughness.rising @ whitener, axis=1)[:, None]
        )
        self._values = self._next = roughness.usual(self._loss, _FIRST_DIRECTIONS)
        self._binds = self._next_binds = np.zeros(len(self._rising), dtype=bool)
        self._rounds, self._share, self._last_step = 0, 1.0, 0 * self._values

    @property
    def is_feasible(self) -> bool:
        return not (self._next_binds & ~self._binds).any()

    def _root(self) -> Floats:
        """A constraint that binds is one more direction, as stiff as any."""
        held = np.sqrt(STIFFEST * self._loss.usual_curvature) * self._rising[self._binds]
        return np.vstack([self._roughness.root(self._values, self._loss), held])

    def accept(self) -> None:
        self._values, self._binds, self._rounds = self._next, self._next_binds, self._rounds + 1
        self._position.penalize(self._root())

    def propose(self) -> float:
        """Return about how many degrees of freedom the proposal would move."""
        position, design, loss = self._position, self._position.design, self._loss
        pull, score_rms = design.scores(loss, position.gamma, position.resid)
        curvature = design.rowwise(loss.curvature, position.resid, position.gamma)
        hessian = design.sandwich_rows(curvature).hessian(curvature, loss.usual_curvature)
        p, axes, r = len(hessian), self._axes, len(self._roughness.rows)
        # The model is b' hessian b / 2 - target @ b.
        target = (hessian @ position.coef[:p] + pull[:p]) @ axes
        self._hessian = hessian = (
            axes.T @ hessian @ axes + _DAMPING * loss.usual_curvature * np.eye(p)
        )
        weights = curvature * design.shares
        mean_curvature = design.dot(curvature, design.shares) or loss.usual_curvature
        self._n_effective = mean_curvature**2 / (design.dot(weights, weights) or 1)
        self._noise = self._share_squares * score_rms**2 / mean_curvature
        if self._is_free.any() and self._noise > 0:
            coupling = np.linalg.solve(hessian[r:, r:], hessian[r:, :r])
            net = hessian[:r, :r] - hessian[:r, r:] @ coupling, target[:r] - target[r:] @ coupling
            self._next = self._damped(self._best(*net))
        if len(self._rising):
            self._next_binds = self._binding(target) | (
                self._binds & (self._rounds > _PATIENT_ROUNDS)
            )
        kept = [
            1 / (1 + self._roughness.sizes(v, loss) / mean_curvature)
            for v in (self._values, self._next)
        ]
        return float(
            np.abs(kept[0] - kept[1]).sum() + 0.01 * (self._binds != self._next_binds).any()
        )

    def _dispersion(self, edf: float) -> float:
        """In a thin tail few rows carry the weight, and a curve that follows them looks exact."""
        n, left = self._position.design.n, max(1 - edf / self._n_effective, _LEAST_LEFT)
        return self._noise * n / (n - self._n_absorbed) / left

    def _best(self, hessian: Floats, target: Floats) -> Floats:
        """Updates that keep their direction grow, since the plain ones crawl."""
        roughness, loss, free = self._roughness, self._loss, self._is_free
        spectra, n_flat = roughness.spectra[free], len(self._hessian) - len(hessian)
        low = _WEAKEST * loss.usual_curvature / spectra.max(axis=1)
        high = (
            _STRONGEST * loss.usual_curvature / np.where(spectra > 0, spectra, np.inf).min(axis=1)
        )
        values, gains, last = self._values.copy(), np.ones(len(spectra)), np.zeros(len(spectra))
        for _ in range(_MAX_UPDATES):
            sizes = roughness.sizes(values, loss)
            inverse = _inverse(hessian, sizes)
            edf = np.einsum("ij,ij->i", inverse, hessian).clip(0)
            shares = values[free, None] * spectra / np.maximum(values @ roughness.spectra, 1e-300)
            allowed = shares @ edf * self._dispersion(n_flat + edf.sum())
            steps = np.log(
                (allowed + 1e-300) / (shares @ (sizes * (inverse @ target) ** 2) + 1e-300)
            )
            steps[
                ((values[free] <= low) & (steps < 0)) | ((values[free] >= high) & (steps > 0))
            ] = 0
            if np.abs(steps).max() < _BALANCED:
                break
            gains, last = np.where(steps * last > 0, gains * _GAIN, np.maximum(gains / 4, 1)), steps
            steps = (gains * steps).clip(-_LONGEST_STEP, _LONGEST_STEP)
            values[free] = (values[free] * np.exp(steps)).clip(low, high)
        return values

    def _damped(self, proposed: Floats) -> Floats:
        """A row that changes sides changes the model at a stroke, which can make a cycle."""
        free, step = self._is_free, np.zeros(len(proposed))
        step[free] = np.log(proposed[free] / self._values[free])
        if self._rounds > _FREE_ROUNDS and step @ self._last_step < 0:
            self._share /= 2
        self._last_step = step
        return self._values * np.exp(self._share * step)

    def _padded(self, values: Floats) -> Floats:
        sizes = self._roughness.sizes(values, self._loss)
        return np.pad(sizes, (0, len(self._hessian) - len(sizes)))

    def _binding(self, target: Floats) -> Mask:
        """The constraints with a positive multiplier in the model's own constrained minimum."""
        factor = linalg.cholesky(self._hessian + np.diag(self._padded(self._next)), lower=True)
        parts = linalg.solve_triangular(
            factor, np.c_[(self._rising @ self._axes).T, -target], lower=True
        )
        return _multipliers(parts[:, :-1], parts[:, -1]) > 0

    def onto_constraints(self) -> Floats:
        """The move of the coefficients that removes what a finite stiffness leaves of a breach."""
        basis = self._position.design.basis
        if not self._binds.any():
            return np.zeros(len(basis.gram))
        directions = (self._rising @ basis.whitener).T
        start = linalg.solve(basis.whitener, self._position.coef[: len(basis.gram)])
        return basis.transform @ (basis.whitener @ (directions @ _multipliers(directions, -start)))

    def record(self) -> Smoothing:
        """From the model at the last `propose`."""
        sizes, to_columns = (
            self._padded(self._values),
            self._position.design.basis.transform @ self._axes,
        )
        inverse, root = _inverse(self._hessian, sizes), self._whole.root(self._values, self._loss)
        # What the penalty takes from each coefficient.
        pushed = to_columns @ (inverse[:, : len(root)] * np.sqrt(sizes[: len(root)]))
        taken = pushed @ root
        edf, rank = 1 - taken.diagonal(), 1 - np.einsum("ij,ji->i", taken, taken)
        if self._binds.any():
            own, rows = self._rising[self._binds] @ self._axes, self._whole.rising[self._binds]
            moves = to_columns @ inverse @ own.T
            lost = moves @ np.linalg.pinv(rows @ moves, 1e-12) @ (rows - rows @ taken)
            edf = edf - lost.diagonal()
        return Smoothing(self._values, root, edf, rank, pushed * self._dispersion(edf.sum()) ** 0.5)


def _inverse(hessian: Floats, sizes: Floats) -> Floats:
    units = 1 / np.sqrt(np.abs(hessian.diagonal()) + sizes)
    scales = units * units[:, None]
    return np.linalg.inv((hessian + np.diag(sizes)) * scales) * scales


def _multipliers(directions: Floats, goal: Floats) -> Floats:
    """The non-negative mix of the directions that comes nearest to the goal."""
    units, size = np.linalg.norm(directions, axis=0), np.linalg.norm(goal) or 1
    return (
        optimize.nnls(directions / units, goal / size, maxiter=100 * len(units))[0] * size / units
    )
