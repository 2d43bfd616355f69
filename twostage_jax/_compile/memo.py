"""Skip tracing a function again while nothing that it reads has changed."""

import dis
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_CAPACITY = 32
_LIBRARIES = frozenset({"math", "numpy", "scipy", "jax", "optax", "twostage_jax"})
_FIXED_GLOBALS = frozenset(f"twostage_jax.{name}" for name in ("random", "specs", "studies"))
_READS_ELSEWHERE = frozenset(
    {"__import__", "globals", "eval", "exec", "open"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "loadmat"}
)

_memos: OrderedDict[Hashable, dict[Hashable, Any]] = OrderedDict()
_lock = threading.Lock()


class _Opaque(Exception):
    """A value whose state cannot be seen, so that a change to it could be missed."""


@contextmanager
def trace_memo(*watched: Any) -> Iterator[dict[Hashable, Any]]:
    """A dict for traces of the `watched` functions: empty unless they are provably unchanged."""
    before = _snapshot(watched)
    with _lock:
        memo = _memos.pop(before, {})
    known = len(memo)
    yield memo
    # Tracing runs the functions, which may themselves update what they capture.
    after = before if len(memo) == known else _snapshot(watched)
    if after is not None:
        with _lock:
            _memos[after] = memo
            if len(_memos) > _CAPACITY:
                _memos.popitem(last=False)


def _snapshot(watched: Any) -> Hashable:
    try:
        return _state(watched, ())
    except (_Opaque, RecursionError):
        return None


def _state(value: Any, callers: tuple[Any, ...]) -> Hashable:
    if value is None or isinstance(value, bool | int | float | str | bytes | np.number):
        return type(value), repr(value)
    if type(value) in (tuple, list):
        return type(value), tuple(_state(item, callers) for item in value)
    if type(value) is dict:
        return dict, _state(list(value.items()), callers)
    if isinstance(value, functools.partial):
        return type(value), _state((value.func, value.args, value.keywords), callers)
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not jax.numpy.issubdtype(value.dtype, np.number):
            raise _Opaque
        return value.dtype, value.shape, hashlib.blake2b(np.asarray(value).tobytes()).digest()
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
        return value
    if isinstance(value, FunctionType):
        if value in callers:
            return value.__code__
        return value.__code__, _state(_read_by(value), (*callers, value))
    raise _Opaque


def _read_by(function: FunctionType) -> tuple[Any, ...]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Opaque from None
    if function.__globals__.get("__package__") in _FIXED_GLOBALS:
        return function.__defaults__, function.__kwdefaults__, cells
    scope, names = function.__globals__, dict.fromkeys(all_names(function.__code__))
    if not _READS_ELSEWHERE.isdisjoint(names):
        raise _Opaque
    used = {name: scope[name] for name in names if name in scope}
    return function.__defaults__, function.__kwdefaults__, vars(function), cells, used


@functools.lru_cache(maxsize=256)
def all_names(code: CodeType) -> tuple[str, ...]:
    """The global and attribute names that some code uses, nested functions included."""
    return tuple(_names(code))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    if any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code)):
        yield "__import__"
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
