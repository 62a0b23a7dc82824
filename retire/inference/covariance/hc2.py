"""Each score over the root of one minus its row's leverage."""

from typing import ClassVar

import numpy as np

from retire.design.interface import Design
from retire.inference.covariance.base import CovarianceType
from retire.inference.sandwich import SINGULAR, Influences, Parts
from retire.solvers.solution import SolvedFit


class FullLeverage(ValueError):
    """Its argument holds the positions of the rows with leverage 1."""


class HC2(CovarianceType):
    power: ClassVar = 0.5

    def influences(self, design: Design, fit: SolvedFit) -> Influences:
        parts = Parts.of(design, fit)
        if fit.solution.exact:
            return parts.influences()
        room = parts.room()
        if len(full := design.where(design.rowwise(np.less, room, SINGULAR))):
            raise FullLeverage(full)
        return parts.influences(parts.score / design.rowwise(np.power, room, self.power))


TYPE = HC2()
