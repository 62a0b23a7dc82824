"""Lets the package maketables show absorbed effects."""

import sys
from typing import Any


def show_effects() -> None:
    """Call this whenever maketables may be reading a fit. It does nothing until that is imported.

    maketables takes our fits for statsmodels', which have no effects, and asks a plug-in only if no
    reader of its own applies. So ours must go before that one.
    """
    module: Any = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if (
        not readers
        or not hasattr(module, "StatsmodelsExtractor")
        or type(readers[0]).__module__ == __name__
    ):
        return

    class Reader(module.StatsmodelsExtractor):
        def can_handle(self, fit: Any) -> bool:
            return hasattr(fit, "clipped_fraction") and super().can_handle(fit)

        def fixef_string(self, fit: Any) -> str | None:
            return "+".join(map(str, fit.fixed_effects)) or None

    readers.insert(0, Reader())
