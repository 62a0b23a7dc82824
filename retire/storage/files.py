"""Results as files: `save`, `load`, and the base class that pickles in the current format."""

import copy
import os
import pickle
import secrets
import shutil
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any, ClassVar, TypeVar

from retire.storage import format1, format2, records
from retire.storage.format2 import Codec, SavedState

File = str | os.PathLike[str] | IO[bytes]
R = TypeVar("R", bound="Restorable")
S = TypeVar("S", bound="Storable")

records.install()
format1.install()


def load(fname: File) -> "Storable":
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

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import retire
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> model = retire.RetireModel.from_formula("foodexp ~ income", engel, tau=0.9)
    >>> model.fit().save("engel.pickle")
    >>> retire.load("engel.pickle").nobs
    235
    """
    try:
        if not isinstance(fname, str | os.PathLike):
            return pickle.load(fname)
        with open(fname, "rb") as file:
            return pickle.load(file)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is not a saved result, or is damaged: {error}") from error


def _replace_file(path: str, content: bytes) -> None:
    """Leave either the old file or the whole new one, whatever interrupts the writing."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
        with open(path, "wb") as file:
            file.write(content)
        return
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only. Save under another name.")
    draft = os.path.join(os.path.dirname(target), f".retire-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.remove(draft)


class Restorable:
    """Pickles as a tag and explicit state.

    A subclass gives its `tag`, and in `_saved` the attribute behind each saved name. Tags and saved
    names belong to the format. Attributes and subclasses that a user adds are saved as they are.
    """

    _saved: ClassVar[Mapping[str, str]] = {}
    _derived: ClassVar[tuple[str, ...]] = ()  # attributes that are not worth saving
    _codec: ClassVar[Codec]
    _tagged: ClassVar[type]

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag is not None:
            cls._codec, cls._tagged = Codec(tag, cls._state, cls._from_state), cls
            format2.register_tag(cls._codec)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return format2.reduced(self._codec, self)

    def __copy__(self: R) -> R:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _state(self) -> SavedState:
        state = {key: getattr(self, name) for key, name in self._saved.items()}
        known = {*self._saved.values(), *self._derived}
        if added := {name: value for name, value in vars(self).items() if name not in known}:
            state["added"] = added
        return state if type(self) is self._tagged else {**state, "subclass": type(self)}

    @classmethod
    def _from_state(cls, state: SavedState) -> Any:
        restored = object.__new__(state.get("subclass", cls))
        cls._fill(restored, state)
        return restored

    def _fill(self, state: SavedState) -> None:
        saved = {name: state[key] for key, name in self._saved.items() if key in state}
        vars(self).update(saved, **state.get("added", {}))

    def __setstate__(self, old: SavedState) -> None:
        """Only format 1 comes this way."""
        self._fill(format1.upgraded(old, self._saved))


class Storable(Restorable):
    """A result that can be saved."""

    def remove_data(self) -> None:
        """Drop everything that has a value per row. Estimates, summaries and predictions remain."""

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write this result as a pickle. A file of that name is replaced in one step.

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
        content = pickle.dumps(saved, protocol=4)
        if isinstance(fname, str | os.PathLike):
            _replace_file(os.fspath(fname), content)
        else:
            fname.write(content)

    @classmethod
    def load(cls: type[S], fname: File) -> S:
        """Load a saved result. That runs code from the file, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            Where to read.

        Returns
        -------
        object
            The result, of the type that was saved.
        """
        return load(fname)  # type: ignore[return-value]
