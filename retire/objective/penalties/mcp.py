"""The minimax concave penalty (Zhang 2010)."""

from retire.objective.penalties.shape import Shape

SHAPE = Shape(lambda a: [(0, 1), (a, 0)], default_concavity=3.0, least_concavity=1)
