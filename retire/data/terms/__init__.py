"""Formula terms that build their own columns, by the name of the function that a user calls."""

from retire.data.terms.base import Expansion
from retire.data.terms.indicators import Indicators

TERMS: dict[str, type[Expansion]] = {"i": Indicators}
