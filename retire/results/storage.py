"""Where 0.1 defined `load`. Programs may import it from here."""

from retire.storage.files import load

__all__ = ["load"]
