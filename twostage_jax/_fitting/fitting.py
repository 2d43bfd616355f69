"""From tables to a `Fit`: check the rows, run the engine, and label or refuse its result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from twostage_jax._core.influence import fit_stage, meat
from twostage_jax._core.sandwich import solve_problem
from twostage_jax._core.stage import Problem, StageInput
from twostage_jax._data.missing import (
    Remedy,
    check_mask,
    has_missing,
    rows_in_use,
    rows_to_drop,
    with_gaps_filled,
    without,
)
from twostage_jax._data.proportions import look_like_proportions, warn_of_proportions
from twostage_jax._data.table import Table
from twostage_jax._errors import SpecError
from twostage_jax._fitting.binding import Bound, Checked
from twostage_jax._fitting.captured import warn_if_sample_captured
from twostage_jax._fitting.failures import check_enough_units, raise_if_failed
from twostage_jax._fitting.roots import doubts_about_root, warn_if_no_variance
from twostage_jax._fitting.running import own_copies, run_engine
from twostage_jax._fitting.support import lone_directions, warn_if_noise_is_missing
from twostage_jax._layout import array_module
from twostage_jax._results.fit import Fit
from twostage_jax._results.inference import Inference
from twostage_jax._results.intervals import default_df
from twostage_jax._results.source import Source, StageSource
from twostage_jax._solve.root import Stage

_ROWS_OPTIONS = ("first_rows", "second_rows")


def check_rows(
    bind: Callable[..., Sequence[Bound]], tables: Sequence[Table], shared: bool, missing: str
) -> list[Checked]:
    """Bind a stage to each table. A row dropped from a `shared` table leaves both stages."""
    if (
        array_module([(table.columns, table.mask, table.design.sampling) for table in tables])
        is not np
    ):
        raise SpecError("fit cannot run under jit, vmap or grad. Use solve there.")
    for table, option in zip(tables, _ROWS_OPTIONS, strict=False):
        check_mask(table, option)
    stand_ins = [with_gaps_filled(table) for table in tables]
    stages = bind(*stand_ins)
    drops = [
        rows_to_drop(table, stage.used, stage.role.stage, missing, remedy)
        for table, stage, remedy in zip(
            tables, stages, _remedies(tables, stages, shared), strict=True
        )
    ]
    if shared:
        drops = [np.logical_or.reduce(drops)] * len(drops)
    kept = [without(table, drop) for table, drop in zip(tables, drops, strict=True)]
    if any(table is not stand_in for table, stand_in in zip(kept, stand_ins, strict=True)):
        stages = bind(*kept)
    checked = []
    for stage, before, after in zip(stages, tables, kept, strict=True):
        design, rows, name = after.design, rows_in_use(after), stage.role.stage
        design.check(rows, f"{name}: {after.name}")
        check_enough_units(name, design.count(rows), "row", len(stage.layout.labels))
        checked.append(Checked(stage, after, design.count(rows_in_use(before) & ~rows)))
        warn_if_sample_captured(stage, tables)
    _warn_if_proportions(checked)
    return checked


def _warn_if_proportions(stages: Sequence[Checked]) -> None:
    """Clusters add up their rows' scores in any case, so with them nothing is lost."""
    for stage, table, _ in stages:
        sampling = table.design.sampling
        if sampling.frequencies is None or sampling.cluster is not None:
            continue
        rows = rows_in_use(table)
        for index in (index for index in stage.used if table.columns[index].ndim == 1):
            values = np.asarray(table.columns[index])[rows]
            if look_like_proportions(values, sampling.frequencies[rows]):
                what = f"values of {table.labels[index]!r}"
                warn_of_proportions(f"{stage.role.stage}: the data", what, values, "frequencies")
                return


def _remedies(tables: Sequence[Table], stages: Sequence[Bound], shared: bool) -> list[Remedy]:
    """For each stage, what to say of its incomplete rows if the other stage could use them."""

    def remedy(own: int, rows: np.ndarray) -> str | None:
        if not shared:
            return None
        other = tables[1 - own]
        usable = rows_in_use(other) & ~has_missing(other, stages[1 - own].used)
        if not (rows & usable).any():
            return None
        function, option = stages[own].role.function, _ROWS_OPTIONS[own]
        return (
            f"Only {function} reads those values. To keep the rows in the other stage, pass "
            f'{option}= with True for the complete rows; missing="drop" would leave them out of '
            "both stages."
        )

    return [partial(remedy, index) for index in range(len(stages))]


def fit_one_stage(stage: Checked, df: float | None) -> Fit:
    (stage,) = _with_own_data(stage)
    solved, omega, _ = run_engine(_one_stage, stage.bound.input)
    fit = _label(stage, solved, omega, df)
    warn_if_no_variance(stage.bound.role.stage, fit._inference, [solved.point])
    assert fit._source is not None
    warn_if_noise_is_missing(fit._inference, fit._source)
    return fit


def fit_two_stages(first: Checked, second: Checked, shared: bool, df: float | None) -> Fit:
    first, second = _with_own_data(first, second)
    problem = Problem(first.bound.input, second.bound.input, shared)
    solved, q3, result, omega, status = run_engine(_two_stages, problem)
    first_fit = _label(first, solved, q3, df if df == math.inf else None)
    theta = solved.estimate.value
    raise_if_failed(second, status, result.stage, theta)
    assert first_fit._source is not None
    source = Source((*first_fit._source.stages, _kept(second, result.stage)), shared)
    lone = lone_directions(second.bound.input, result.stage, omega, theta)
    inference = Inference.of_two_stages(
        solved, first_fit._inference, result, second.bound.layout, lone
    )
    notes = (*first_fit._notes, *doubts_about_root(second.bound, result.stage, theta))
    warn_if_no_variance(second.bound.role.stage, inference, [solved.point, result.stage.point])
    warn_if_noise_is_missing(inference, source)
    return Fit(
        inference,
        {"Q0": result.stage.point.linear.jacobian, "Q1": result.q1, "Omega": omega},
        _design(problem),
        source,
        _notes=notes,
        first_stage=first_fit,
        **_counts(second, df),
    )


def _with_own_data(*stages: Checked) -> list[Checked]:
    inputs = own_copies([stage.bound.input for stage in stages])
    pairs = zip(stages, inputs, strict=True)
    return [stage._replace(bound=replace(stage.bound, input=own)) for stage, own in pairs]


def _label(stage: Checked, solved: Stage, omega: Any, df: float | None) -> Fit:
    no_theta = np.zeros(0)
    raise_if_failed(stage, int(solved.estimate.status), solved, no_theta)
    lone = lone_directions(stage.bound.input, solved, omega, no_theta)
    return Fit(
        Inference.of_one_stage(solved, stage.bound.layout, lone),
        {"Q0": solved.point.linear.jacobian, "Omega": omega},
        "one stage",
        Source((_kept(stage, solved),), shared=False),
        _notes=doubts_about_root(stage.bound, solved, no_theta),
        first_stage=None,
        **_counts(stage, df),
    )


def _kept(stage: Checked, solved: Stage) -> StageSource:
    return StageSource(stage.bound.input, solved, stage.table.units)


def _counts(stage: Checked, df: float | None) -> dict[str, Any]:
    design, rows = stage.table.design, rows_in_use(stage.table)
    units, clustered = design.units(rows), design.clusters is not None
    return {
        "n": design.count(rows),
        "n_clusters": units if clustered else None,
        "n_dropped": stage.dropped,
        "df": default_df(units, clustered, len(stage.bound.layout.reported)) if df is None else df,
        "correction": stage.bound.input.correction,
        "_weighted": design.sampling.weights is not None,
    }


def _design(problem: Problem) -> str:
    if not problem.shared:
        return "independent samples"
    first, second = (1 if s.mask is None else s.mask for s in (problem.first, problem.second))
    return "one sample" if np.all(first == second) else "overlapping rows"


def _one_stage(given: StageInput) -> tuple[Any, ...]:
    fitted = fit_stage(given)
    return fitted.stage, meat(given, fitted), fitted.stage.estimate.status


def _two_stages(problem: Problem) -> tuple[Any, ...]:
    first, second, result = solve_problem(problem)
    q3, omega = meat(problem.first, first), meat(problem.second, second)
    return first.stage, q3, result, omega, result.status
