"""Bind one stage's function and start to a table."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from twostage_jax._compile.analysis import used_inputs, uses_refs
from twostage_jax._compile.derivatives import is_reverse_only, with_every_derivative
from twostage_jax._compile.traced import trace
from twostage_jax._core.stage import StageInput
from twostage_jax._data.table import Table
from twostage_jax._equations.row_function import RowFunction
from twostage_jax._errors import SpecError
from twostage_jax._explain import REVERSE_ONLY, check_indices, explained
from twostage_jax._fitting.loss import LossGradient
from twostage_jax._layout import Layout, flatten


class Role(NamedTuple):
    """What messages call a stage and its parts."""

    stage: str
    function: str
    parameter: str
    init: str


FIRST = Role("First stage", "phi", "theta", "theta_init")
SECOND = Role("Second stage", "psi", "beta", "beta_init")
ONLY = Role("M-estimation", "psi", "beta", "init")


class StageSpec(NamedTuple):
    role: Role
    function: Callable[..., Any]
    init: Any
    correction: str
    names: Sequence[str] | None
    report: Sequence[str] | None = None
    ratios: Sequence[str] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bound:
    """The engine's input, how to label its result, and which of the table's columns it reads."""

    input: StageInput
    role: Role = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    used: tuple[int, ...] = field(metadata={"static": True})


class Checked(NamedTuple):
    """A stage bound to its complete rows."""

    bound: Bound
    table: Table
    dropped: int


def bind(spec: StageSpec, table: Table, theta: Layout | None, memo: dict[Hashable, Any]) -> Bound:
    """`theta` is the layout of a first stage to plug in; `memo` comes from `trace_memo`."""
    if not jax.config.read("jax_enable_x64"):
        raise SpecError(
            "JAX's 64-bit mode has been turned off, and results in float32 are not reliable. "
            'Call jax.config.update("jax_enable_x64", True).'
        )
    start, layout = _start(spec, table)
    key = (spec.role, table.structure, tuple(c.shape[1:] for c in table.columns), layout, theta)
    if key not in memo:
        memo[key] = _row_function(spec, table, layout, theta)
    function, used = memo[key]
    columns = tuple(table.columns[index] for index in used)
    sampling = table.design.sampling
    stage = StageInput(function, columns, table.mask, sampling, start, table.size, spec.correction)
    return Bound(stage, spec.role, layout, used)


def _start(spec: StageSpec, table: Table) -> tuple[Any, Layout]:
    role, value = spec.role, spec.init
    if _is_function(value):
        with explained(f"{role.stage}: {role.init}", "It receives the stage's data as arrays."):
            value = _reading(table, f"{role.stage}: {role.init}", value, table.selected())
    return flatten(value, role.parameter, spec.names, spec.report, spec.ratios)


def _is_function(init: Any) -> bool:
    """A module of Equinox or Flax can be called too, but it is a pytree of the parameters."""
    leaves = jax.tree.leaves(init)
    holds_values = bool(leaves) and not any(map(callable, leaves))
    return callable(init) and (isinstance(init, functools.partial) or not holds_values)


def _reading(table: Table, reader: str, function: Callable[..., Any], data: Any, *rest: Any) -> Any:
    """Call a function of the table's columns, naming any column that it asks for in vain."""
    try:
        return function(data, *rest)
    except (KeyError, TypeError, AttributeError):
        # The mistake may concern a parameter instead, so run again and watch the data.
        if isinstance(data, dict):
            function(_Watched(data, table, reader), *rest)
        raise


class _Watched(dict[Hashable, Any]):
    """A dict of columns that explains a missing key, and being used as a DataFrame."""

    def __init__(self, columns: dict[Hashable, Any], table: Table, reader: str) -> None:
        super().__init__(columns)
        self._table, self._reader = table, reader

    def __getitem__(self, key: Any) -> Any:
        several = isinstance(key, list | np.ndarray | pd.Index)
        if several or (isinstance(key, tuple) and key not in self):
            raise SpecError(
                f"{self._reader} asks for several columns at once, but it is given a dict and not "
                f"a DataFrame. Write jnp.stack([obs[name] for name in {[*key]!r:.80}], axis=-1)."
            ) from None
        if key not in self:
            raise self._table.no_column(key, self._reader) from None
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the data is a dict, which has no attribute {name!r}")
        raise SpecError(
            f"{self._reader} reads a column as an attribute, but it is given a dict and not a "
            f"DataFrame. Write obs[{name!r}]."
        ) from None


def _row_function(
    spec: StageSpec, table: Table, layout: Layout, theta: Layout | None
) -> tuple[RowFunction, tuple[int, ...]]:
    role, function = spec.role, spec.function
    reader = f"{role.stage}: {role.function}"

    def of_row(row: Sequence[Any], x: Any, plugged: Any) -> tuple[Any, Any]:
        obs = jax.tree.unflatten(table.structure, row)
        parameters = [layout.unflatten(x), *([theta.unflatten(plugged)] if theta else [])]
        scores = _flat_scores(_reading(table, reader, function, obs, *parameters), role, x.size)
        loss = function.loss(obs, *parameters) if isinstance(function, LossGradient) else None
        return scores, loss

    row = [_float64(column.shape[1:]) for column in table.columns]
    x, plugged = _float64((len(layout.labels),)), _float64((len(theta.labels) if theta else 0,))
    call_form = f"{role.function}(obs, {role.parameter}{', theta' if theta else ''})"
    context = (
        f"It is called as {call_form} on one row of float64 values, where {role.parameter} has "
        f"{x.size} elements."
    )
    with explained(reader, context):
        whole, _ = trace(of_row, row, x, plugged)
        check_indices(reader, whole)
        if uses_refs(whole.program.jaxpr):
            raise SpecError(
                f"{reader} uses a mutable array (a Ref), which JAX cannot carry through the "
                "solver. Use x.at[i].set(value) on an ordinary array."
            )
        whole = with_every_derivative(whole, row, x, plugged)
        reads = used_inputs(whole.program.jaxpr)[len(whole.captured) :]
        used = tuple(index for index in range(len(row)) if reads[index])

        def of_used(values: Sequence[Any], x: Any, plugged: Any) -> Any:
            given = dict(zip(used, values, strict=True))
            return whole([given.get(i, np.zeros(r.shape)) for i, r in enumerate(row)], x, plugged)

        used_row = [row[index] for index in used]
        call, _ = trace(of_used, used_row, x, plugged)
        analysed = RowFunction.analyse(call, used_row, x, plugged)
    if is_reverse_only(analysed.derivative_key[0].jaxpr):
        raise SpecError(f"{reader} {REVERSE_ONLY}")
    return analysed, used


def _flat_scores(scores: Any, role: Role, size: int) -> Any:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(scores)]
    found = sum(leaf.size for leaf in leaves)
    if found != size:
        raise SpecError(
            f"{role.stage}: {role.function} returns {found} values for one row, but "
            f"{role.parameter} has {size}. Return one equation per parameter, or correct the "
            f"length of {role.init}."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise SpecError(f"{role.stage}: {role.function} returns complex numbers. Return real ones.")
    return jnp.concatenate([leaf.astype(float) for leaf in leaves])


def _float64(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)
