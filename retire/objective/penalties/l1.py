"""The lasso, which shrinks every coefficient alike."""

from retire.objective.penalties.shape import Shape

SHAPE = Shape(lambda a: [(0, 1)])
