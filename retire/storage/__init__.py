"""Saving and loading. docs/storage.md states the format and what it promises."""
