"""Formula terms that build their own columns, by the name of the function that a user calls."""

from retire.data.terms.base import Expansion
from retire.data.terms.indicators import Indicators
from retire.data.terms.smooth import Smooth

TERMS: dict[str, type[Expansion]] = {"i": Indicators, "s": Smooth}
