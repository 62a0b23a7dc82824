"""A term that only the tests register."""

from dataclasses import dataclass

import numpy as np

from retire.data.terms.base import Expansion
from retire.objective.roughness import Roughness


@dataclass(frozen=True)
class Ridge(Expansion):
    """The first powers of a variable, whose coefficients are shrunk."""

    degree: int
    strength: float
    needs_rows = False

    @classmethod
    def learn(cls, arguments, has_constant, degree=1, strength=0.1):
        return cls(degree, strength)

    def names(self, term):
        return [f"{term}^{k}" for k in range(1, self.degree + 1)]

    def columns(self, values):
        return values[0] ** np.arange(1, self.degree + 1)

    def roughness(self):
        rows = np.eye(self.degree)
        return Roughness(rows, np.ones((1, self.degree)), np.array([self.strength]), rows[:0])
