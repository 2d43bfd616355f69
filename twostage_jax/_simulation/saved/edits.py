"""Notice that a Python function has been edited, even where its first results are the same."""

import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from twostage_jax._compile.memo import all_names

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def source_digest(*functions: Any) -> str:
    """A hash of the functions, the user's functions that they call, and the plain values read.

    It does not see into tables, files or installed packages.
    """
    return hashlib.sha256("\n".join(_parts(functions, {})).encode()).hexdigest()[:16]


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, Number | str | bytes):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif id(value) not in seen:
        seen[id(value)] = value  # kept, so that its id is not used again
        for inner in _contents(value):
            yield from _parts(inner, seen)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(item for item in value if isinstance(item, str))
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, CodeType):
        return [value.co_code, *value.co_consts, *value.co_names]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType) and _is_users(value):
        read = [value.__globals__.get(name) for name in all_names(value.__code__)]
        cells = inspect.getclosurevars(value).nonlocals
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, *read]
    if _is_users(type(value)):
        methods = (own for own in vars(type(value)).values() if isinstance(own, FunctionType))
        return [getattr(value, "__dict__", None), *methods]
    return [getattr(value, "__wrapped__", None)] if callable(value) else []


def _is_users(value: Any) -> bool:
    module = str(value.__module__)
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    is_ours = module.partition(".")[0] in ("twostage_jax", *sys.builtin_module_names)
    return not (is_ours or path.startswith(_INSTALLED))
