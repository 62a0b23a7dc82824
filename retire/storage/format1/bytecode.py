"""Unpickles functions whose Python version is unknown, without ever building foreign bytecode.

That can crash the interpreter. Format 1 did not record the version, so the code itself is checked.
"""

import io
import opcode
import pickle
from collections.abc import Callable
from types import CodeType
from typing import Any

from retire.data.formula.expression import Stored

_FOREIGN = object()


def _cache_size(op: int) -> int:
    sizes = getattr(opcode, "_inline_cache_entries", {})  # by number, or from 3.13 by name
    return sizes.get(opcode.opname[op], 0) if isinstance(sizes, dict) else sizes[op]


def is_native(bytecode: bytes) -> bool:
    """Whether it parses as this Python's instructions, each followed by its own empty caches."""
    names, at = [], 0
    while at < len(bytecode):
        op = bytecode[at]
        end = at + 2 + 2 * _cache_size(op)
        is_known = opcode.opname[op] in opcode.opmap and opcode.opname[op] != "CACHE"
        if not is_known or end > len(bytecode) or any(bytecode[at + 2 : end]):
            return False
        names.append(opcode.opname[op])
        at = end
    ends_well = bool(names) and names[-1].startswith(("RETURN_", "RAISE", "RERAISE", "JUMP"))
    return ends_well and ("RESUME" in names or "RESUME" not in opcode.opmap)


def _code(*fields: Any) -> Any:
    try:
        bytecode = next(field for field in fields if isinstance(field, bytes))
        return (
            CodeType(*fields)
            if is_native(bytecode) and _FOREIGN not in _nested(fields)
            else _FOREIGN
        )
    except TypeError:  # the fields themselves differ between some versions
        return _FOREIGN


def _nested(fields: tuple[Any, ...]) -> list[Any]:
    return [
        item
        for field in fields
        if isinstance(field, tuple)
        for item in field
        if type(item) is object
    ]


_unusable = Stored(b"", python="another version")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not module.startswith("cloudpickle"):
            return found
        guards: dict[str, Callable[..., Any]] = {
            "_builtin_type": lambda kind: (
                _code if kind == "CodeType" else _guarded(kind, found(kind))
            ),
            "_make_function": _guarded("FunctionType", found),
            "_function_setstate": lambda function, state: (
                function is _unusable or found(function, state)
            ),
        }
        return guards.get(name, found)


def _guarded(kind: str, make: Any) -> Any:
    if kind not in ("FunctionType", "LambdaType"):
        return make
    return lambda code, *rest: _unusable if code is _FOREIGN else make(code, *rest)


def loads(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()
