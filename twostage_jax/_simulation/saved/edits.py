"""Notice that a Python function has been edited, even where its first results are the same."""

import functools
import hashlib
import inspect
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterator, Mapping
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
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
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *_read_by(value)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type) and _is_users(value):
        own = vars(value).items()
        return [*(v for k, v in own if callable(v) or not k.startswith("__")), *value.__bases__]
    if isinstance(value, SimpleNamespace | Namespace) or _is_users(type(value)):
        return [getattr(value, "__dict__", None), type(value)]
    is_wrapper = callable(value) or isinstance(value, classmethod)
    return [getattr(value, "__wrapped__", None)] if is_wrapper else []


def _read_by(function: FunctionType) -> list[Any]:
    """Its closure, the globals that it names, and what it names in the user's own modules."""
    names = all_names(function.__code__)
    found = [*inspect.getclosurevars(function).nonlocals.values()]
    found += [function.__globals__.get(name, sys.modules.get(name)) for name in names]
    opened = []
    for value in found:  # which grows, since a module can hold another
        if isinstance(value, ModuleType) and value not in opened and _is_users(value):
            opened.append(value)
            found += [vars(value).get(name) for name in names]
    return [value for value in found if not (value is None or isinstance(value, ModuleType))]


def _is_users(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else str(value.__module__)
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    is_ours = module.partition(".")[0] in ("twostage_jax", *sys.builtin_module_names)
    return not (is_ours or path.startswith(_INSTALLED))
