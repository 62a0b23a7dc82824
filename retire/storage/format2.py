"""Format 2: every object in a file is a call of `restore` on a version, a tag and plain state."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from retire._version import __version__

FORMAT_VERSION = 2

SavedState = dict[str, Any]


@dataclass(frozen=True)
class Codec:
    """How one type becomes plain state, and back."""

    tag: str
    state_of: Callable[[Any], SavedState]
    from_state: Callable[[SavedState], Any]


_BY_TAG: dict[str, Codec] = {}
_BY_TYPE: dict[type, Codec] = {}


def register_tag(codec: Codec) -> None:
    _BY_TAG[codec.tag] = codec


def register(kind: type, codec: Codec) -> None:
    """For a type that does not pickle itself in this format."""
    _BY_TYPE[kind] = codec
    register_tag(codec)


def check_version(version: int, writer: str) -> int:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {version} by retire {writer}, and retire "
            f"{__version__} reads formats up to {FORMAT_VERSION}. Upgrade retire."
        )
    return version


def restore(version: int, tag: str, state: SavedState | None = None) -> Any:
    """The one name that saved files refer to, as `retire.storage.restore`.

    A file's first call has no state, and the writer's release for a tag. So a newer format is
    refused before any of it is read.
    """
    if state is None:
        return check_version(version, tag)
    if tag not in _BY_TAG:
        raise ValueError(
            f"This result holds a {tag!r}, unknown to retire {__version__}. Upgrade retire."
        )
    return _BY_TAG[tag].from_state(state)


restore.__module__ = "retire.storage"  # which stays, wherever this function moves


class _Version:
    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, __version__)


_VERSION = _Version()


def reduced(codec: Codec, value: Any) -> tuple[Any, ...]:
    return restore, (_VERSION, codec.tag, plain(codec.state_of(value)))


class _Saved:
    """Pickles as the call that restores its value."""

    def __init__(self, codec: Codec, value: Any) -> None:
        self._codec, self._value = codec, value

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._codec, self._value)


# One stand-in for each value while it is being pickled, so that what results share is saved once.
_STAND_INS: weakref.WeakValueDictionary[int, _Saved] = weakref.WeakValueDictionary()


def codec_for(value: Any) -> Codec | None:
    return next((_BY_TYPE[kind] for kind in type(value).__mro__ if kind in _BY_TYPE), None)


def plain(value: Any) -> Any:
    """The value, with a stand-in for each part that is not a container, number, text or array."""
    if type(value) in (str, float, int):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    if (codec := codec_for(value)) is None:
        return value
    return _STAND_INS.setdefault(id(value), _Saved(codec, value))


def record(
    kind: type,
    tag: str,
    fields: str | Mapping[str, str],
    saved: Callable[[Any], Any] = lambda value: value,
) -> None:
    """Register a class by its constructor's arguments. A mapping goes from saved names to those.

    `saved` gives the object to save in a value's place.
    """
    names = (
        dict(zip(fields.split(), fields.split(), strict=True))
        if isinstance(fields, str)
        else fields
    )
    register(
        kind,
        Codec(
            tag,
            lambda value: {key: getattr(saved(value), name) for key, name in names.items()},
            lambda state: kind(**{names[key]: item for key, item in state.items()}),
        ),
    )
