"""The smoothly clipped absolute deviation (Fan and Li 2001)."""

from retire.objective.penalties.shape import Shape

SHAPE = Shape(lambda a: [(1, 1), (a, 0)], default_concavity=3.7, least_concavity=2)
