"""Saving and loading. docs/storage.md states the format and what it promises."""

from retire.storage.format2 import restore

__all__ = ["restore"]
