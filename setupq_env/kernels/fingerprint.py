"""A digest of all that goes into a kernel's machine code.

numba freezes the globals and closures that a function names, and links in the functions that it calls. So these are
followed, from file to file. A value that cannot be followed raises `UnknownInputError`, and its kernel is not cached.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from inspect import getsource
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

_LIBRARIES = {"numba", "numpy", "builtins", "math", "cmath", "operator", "_operator", "random"}  # known by version
_PLAIN = (int, float, complex, str, bytes, type(None), type(...), np.generic)


class UnknownInputError(Exception):
    """Something in a kernel could change without changing its fingerprint."""


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in ("setupq_env", "setupq_baselines", "setupq_agents", "setupq_train")


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


@cache
def _global_names(code: CodeType) -> frozenset[str]:
    """`co_names` also holds the names of attributes, which may be those of unrelated globals."""
    return frozenset(each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")


@cache
def _source(module: str) -> str:
    return getsource(sys.modules[module])


def _function(function: FunctionType, callers: tuple[int, ...]) -> Iterator[object]:
    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    for code in codes:
        yield code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, code.co_freevars, code.co_argcount
        yield from _value(tuple(each for each in code.co_consts if not isinstance(each, CodeType)), [], callers)
    loaded = sorted({name for code in codes for name in _global_names(code)} & function.__globals__.keys())
    named = [(name, function.__globals__[name]) for name in loaded]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _value((*named, *cells, function.__defaults__, *(function.__kwdefaults__ or {}).items()), names, callers)


def _value(value: Any, attributes: list[str], callers: tuple[int, ...]) -> Iterator[object]:
    """`attributes` are the names that the code may look up in a module."""
    kind = type(value)
    home = value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", kind.__module__))
    if isinstance(value, Enum):
        yield from _value((kind, value.name), attributes, callers)
    elif isinstance(value, _PLAIN):
        yield kind.__name__, value.tobytes() if isinstance(value, np.generic) else value, getattr(value, "dtype", "")
    elif isinstance(value, np.ndarray | np.dtype):
        yield (value.dtype, value.shape, value.strides, value.tobytes()) if isinstance(value, np.ndarray) else value
    elif isinstance(value, tuple | frozenset):
        yield kind.__name__, len(value), getattr(value, "_fields", ())
        for each in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _value(each, attributes, callers)
    elif isinstance(value, types.Type):
        if isinstance(value, types.Dispatcher):
            raise UnknownInputError
        yield str(value), getattr(value, "fields", None) if isinstance(value, types.BaseNamedTuple) else ""
        yield from _value(tuple(value) if isinstance(value, types.BaseTuple) else (), attributes, callers)
    elif home.partition(".")[0] in _LIBRARIES and (callable(value) or isinstance(value, ModuleType)):
        yield home, getattr(value, "__name__", "")
    elif isinstance(value, ModuleType):
        members = [(name, vars(value)[name]) for name in attributes if name in vars(value)]
        yield from _value(tuple(members), attributes, callers)
    else:
        yield from _definition(value, home, callers)


def _definition(value: Any, home: str, callers: tuple[int, ...]) -> Iterator[object]:
    if is_jitted(value) and hasattr(getattr(value, "_cache", None), "fingerprint"):
        yield value._cache.fingerprint(callers)
    elif isinstance(value, type) and issubclass(value, Enum):
        yield from _value(tuple((member.name, member.value) for member in value), [], callers)
    elif isinstance(value, type) and issubclass(value, tuple | Exception):
        yield home, value.__qualname__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})
    elif is_ours(home) and not is_jitted(value) and callable(value) and not isinstance(value, type):
        yield _source(home), value.__name__  # an intrinsic's or an overload's code can be anywhere in its module
        yield from _function(value, callers) if isinstance(value, FunctionType) else ()
    else:
        raise UnknownInputError


def fingerprint(function: FunctionType | None, *extras: object, callers: tuple[int, ...] = ()) -> str:
    """`callers` are the functions on the way here. One that calls itself is not cached."""
    if id(function) in callers:
        raise UnknownInputError
    callers += (id(function),)
    try:
        parts = [*(_function(function, callers) if function else ()), *_value(extras, [], callers)]
    except (OSError, ValueError, KeyError, RecursionError):  # no source, or a closure that is not filled yet
        raise UnknownInputError from None
    return hashlib.sha256(repr(parts).encode()).hexdigest()
