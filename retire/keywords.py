"""The keyword options that several of the model's methods share, for users' type annotations."""

from retire.options.declared import FitOptions, PenaltyOptions, Unpack

__all__ = ["FitOptions", "PenaltyOptions", "Unpack"]
