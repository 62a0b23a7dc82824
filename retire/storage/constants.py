"""Saves what a formula took from its caller: as data, or else as a pickle of its own."""

import copyreg
import io
import numbers
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import patsy.builtins

from retire.data.formula.expression import PYTHON, Stored
from retire.storage.format2 import codec_for


class _Pickler(cloudpickle.Pickler):
    """cloudpickle stores modules by name, and the functions of a script as bytecode."""

    has_bytecode = False

    def reducer_override(self, obj: Any) -> Any:
        self.has_bytecode |= isinstance(obj, CodeType)
        if callable(obj) and not isinstance(obj, type):
            for name in patsy.builtins.__all__:
                if obj is getattr(patsy.builtins, name):
                    return getattr, (patsy.builtins, name)
        if type(obj).__module__.startswith("patsy.") and hasattr(obj, "__dict__"):
            # patsy's objects refuse pickling, though they hold plain data.
            return vars(copyreg)["__newobj__"], (type(obj),), obj.__dict__
        return super().reducer_override(obj)


def _is_data(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_data, value))
    if type(value) is dict:
        return all(map(_is_data, [*value, *value.values()]))
    is_simple = isinstance(value, numbers.Number | str | bytes | np.ndarray | np.generic)
    return is_simple or value is None or codec_for(value) is not None


def data_or_stored(value: Any) -> Any:
    if _is_data(value):
        return value
    buffer = io.BytesIO()
    pickler = _Pickler(buffer, protocol=4)
    pickler.dump(value)
    return Stored(buffer.getvalue(), PYTHON if pickler.has_bytecode else None)
