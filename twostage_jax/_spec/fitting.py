"""From tables to a `Fit`: check the rows, run the engine, and label or refuse its result."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twostage_jax._engine.problem import Problem, Solved, StageInput, solve_problem
from twostage_jax._engine.stage import Stage, solve_stage
from twostage_jax._errors import SpecError
from twostage_jax._layout import array_module
from twostage_jax._results.fit import Fit
from twostage_jax._results.inference import Inference
from twostage_jax._spec.binding import Bound
from twostage_jax._spec.failures import check_enough_rows, raise_if_failed
from twostage_jax._tables.missing import (
    check_mask,
    rows_in_use,
    rows_to_drop,
    with_gaps_filled,
    without,
)
from twostage_jax._tables.table import Table
from twostage_jax._tracing.compiled import call_compiled


class Checked(NamedTuple):
    """A stage bound to its complete rows."""

    bound: Bound
    rows: int
    dropped: int


def check_rows(
    bind: Callable[..., Sequence[Bound]], tables: Sequence[Table], shared: bool, missing: str
) -> list[Checked]:
    """Bind a stage to each table. A row dropped from a `shared` table leaves both stages."""
    if array_module([(table.columns, table.mask) for table in tables]) is not np:
        raise SpecError("fit cannot run under jit, vmap or grad. Use solve there.")
    for table, option in zip(tables, ("first_rows", "second_rows"), strict=False):
        check_mask(table, option)
    advice = " To skip them in this stage alone, use first_rows= or second_rows=." if shared else ""
    stand_ins = [with_gaps_filled(table) for table in tables]
    stages = bind(*stand_ins)
    drops = [
        rows_to_drop(table, stage.used, stage.role.stage, missing, advice)
        for table, stage in zip(tables, stages, strict=True)
    ]
    if shared:
        drops = [np.logical_or.reduce(drops)] * len(drops)
    kept = [without(table, drop) for table, drop in zip(tables, drops, strict=True)]
    if any(table is not stand_in for table, stand_in in zip(kept, stand_ins, strict=True)):
        stages = bind(*kept)
    checked = []
    for stage, before, after in zip(stages, tables, kept, strict=True):
        rows = int(rows_in_use(after).sum())
        check_enough_rows(stage, rows)
        checked.append(Checked(stage, rows, int(rows_in_use(before).sum()) - rows))
    return checked


def fit_one_stage(stage: Checked, correction: str, df: float | None) -> Fit:
    solved, meat = jax.device_get(call_compiled(_one_stage, stage.bound.input))
    return _label(stage, solved, meat, correction, df)


def fit_two_stages(
    first: Checked, second: Checked, shared: bool, correction: str, df: float | None
) -> Fit:
    problem = Problem(first.bound.input, second.bound.input, shared)
    solved, q3, omega = jax.device_get(call_compiled(_two_stages, problem))
    first_fit = _label(first, solved.first, q3, correction, df if df == math.inf else None)
    stage = solved.second.stage
    raise_if_failed(second.bound, solved.second.status, stage.point)
    beta = stage.estimate
    return Fit(
        Inference(
            beta.value,
            second.bound.layout,
            beta.basis,
            beta.cov,
            solved.second.cov_est,
            solved.second.sensitivity,
        ),
        {"Q0": stage.point.linear.jacobian, "Q1": solved.second.q1, "Omega": omega},
        _design(problem),
        first_stage=first_fit,
        **_counts(second, correction, df),
    )


def _label(stage: Checked, solved: Stage, meat: Any, correction: str, df: float | None) -> Fit:
    estimate: Any = solved.estimate
    raise_if_failed(stage.bound, estimate.status, solved.point)
    cov = estimate.cov
    return Fit(
        Inference(estimate.value, stage.bound.layout, estimate.basis, cov, cov, None),
        {"Q0": solved.point.linear.jacobian, "Omega": meat},
        "one stage",
        first_stage=None,
        **_counts(stage, correction, df),
    )


def _counts(stage: Checked, correction: str, df: float | None) -> dict[str, Any]:
    df = stage.rows - len(stage.bound.layout.reported) if df is None else df
    return {"n": stage.rows, "n_dropped": stage.dropped, "df": df, "correction": correction}


def _design(problem: Problem) -> str:
    if not problem.shared:
        return "independent samples"
    first, second = (1 if s.mask is None else s.mask for s in (problem.first, problem.second))
    return "one sample" if np.all(first == second) else "overlapping rows"


def _one_stage(stage: StageInput) -> tuple[Stage, jax.Array]:
    solved = solve_stage(stage.equations(), stage.start)
    return solved, _meat(stage, solved.estimate.value, jnp.zeros(0))


def _two_stages(problem: Problem) -> tuple[Solved, jax.Array, jax.Array]:
    solved = solve_problem(problem)
    theta, beta = solved.first.estimate.value, solved.second.stage.estimate.value
    return solved, _meat(problem.first, theta, jnp.zeros(0)), _meat(problem.second, beta, theta)


def _meat(stage: StageInput, x: jax.Array, theta: jax.Array) -> jax.Array:
    return stage.equations().given(theta).meat(x, jnp.eye(x.size))
