"""Saving and loading. docs/storage.md states the format and what it promises."""

import copy
import os
import pickle
from typing import IO, Any

from retire._version import __version__

FORMAT_VERSION = 1

File = str | os.PathLike[str] | IO[bytes]


def load(fname: File) -> Any:
    """Load a result written by its ``save`` method.

    Loading a pickle runs code from the file, so load only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        Where to read.

    Returns
    -------
    object
        The result, of the type that was saved.
    """
    try:
        if not isinstance(fname, str | os.PathLike):
            return pickle.load(fname)
        with open(fname, "rb") as file:
            return pickle.load(file)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is not a saved result, or is damaged: {error}") from error


class Storable:
    """Pickles with a format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "retire_version": __version__,
            "state": vars(self),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This result was saved in format {saved['format_version']} by retire "
                f"{saved['retire_version']}, and retire {__version__} reads formats up to "
                f"{FORMAT_VERSION}. Upgrade retire."
            )
        vars(self).update(saved["state"])

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write this result as a pickle.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool, default False
            Leave the data out of the file. The result in memory keeps it.
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        content = pickle.dumps(saved, protocol=4)  # first, so that a failure overwrites nothing
        if isinstance(fname, str | os.PathLike):
            with open(fname, "wb") as file:
                file.write(content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Load a saved result. This runs code from the file: see :func:`retire.load`."""
        return load(fname)
