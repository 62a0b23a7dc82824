"""The lasso up to a cap, beyond which coefficients go free."""

from retire.objective.penalties.shape import Shape

SHAPE = Shape(lambda a: [(a, 1), (a, 0)], default_concavity=3.0)
