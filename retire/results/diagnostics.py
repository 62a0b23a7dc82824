"""Where earlier releases defined the warnings. Programs may import them from here."""

from retire.estimation.diagnostics import ClippingWarning, IncidentalBiasWarning

__all__ = ["ClippingWarning", "IncidentalBiasWarning"]
