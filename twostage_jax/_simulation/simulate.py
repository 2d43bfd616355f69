"""`simulate`: check the arguments, then plan the jobs and run them."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import pandas as pd

from twostage_jax._compile.memo import trace_memo
from twostage_jax._errors import SpecError
from twostage_jax._fitting.known import Known
from twostage_jax._fitting.learned import Learned, check_first_sample
from twostage_jax._fitting.samples import check_samples, named_samples
from twostage_jax._fitting.stages import Definition, Stage, Stages
from twostage_jax._fitting.two_stage import TwoStage
from twostage_jax._layout import FIRST_SAMPLE, MAIN
from twostage_jax._options import check_fit_options, check_function, whole_number
from twostage_jax._simulation.draws import Draw, size_column
from twostage_jax._simulation.grid import as_grid, named_columns, warn_of_idle_columns
from twostage_jax._simulation.outcomes import size_in_bytes
from twostage_jax._simulation.plan import Planner
from twostage_jax._simulation.remote import as_executor
from twostage_jax._simulation.resources import worker_count
from twostage_jax._simulation.runner import Runner
from twostage_jax._simulation.running import plan_jobs, run_in_directory, run_in_memory
from twostage_jax._simulation.saved.directory import as_folder
from twostage_jax._simulation.study import RESULT_COLUMNS, Study

_MOST_REPLICATES = 2**32


def simulate(
    spec: Stage | Stages | TwoStage | Learned,
    draw: Callable[..., Any] | None = None,
    first_draw: Callable[..., Any] | Known | None = None,
    *,
    samples: Mapping[str, Callable[..., Any] | Known] | None = None,
    grid: Mapping[str, Any] | pd.DataFrame,
    replicates: int = 1000,
    seed: int = 0,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    static: Sequence[str] = (),
    first_rows: str | None = None,
    second_rows: str | None = None,
    correction: str = "HC0",
    df: float | None = None,
    directory: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Study:
    """Draw and fit `replicates` data sets in each cell of a grid, in compiled code.

    A replicate's random key depends only on the seed, its number and which sample it is, so its
    result does not depend on the workers or the other cells. A failed replicate is counted.

    Args:
        spec: The estimator. The value of a `Known` in it is taken for the truth, and each replicate
            draws that stage's estimate from a normal distribution with its covariance.
        draw: `draw(key, n, ...)` returns one sample of `n` rows as a pytree of arrays, or as a
            `Sample` of one. It receives the grid columns that its signature names.
        first_draw: The same for an independent first-stage sample; its `n` is the grid's
            `n_first`. Without it, both stages use the sample from `draw`.
        samples: The same for each further sample of a `Stages` spec, by name. The `n` of "history"
            is the grid's `n_history`.
        grid: A dict of lists (all combinations) or a DataFrame (a row per cell). Its column
            `n` is the size of `draw`'s sample.
        replicates: Data sets per cell.
        seed: A whole number from 0.
        truth: A mapping from term to true value, or a function of grid columns that returns one.
            Other terms get the population value, from a draw of at least four million rows.
        static: Numeric columns to pass as plain numbers, compiling for each value. Other numbers
            are traced as float64, and anything else is always static.
        first_rows: The key, in a drawn sample, of booleans that select the first stage's rows.
            A `Stage` has its own `rows`.
        second_rows: The same for the second stage.
        correction: As for `TwoStage.fit`.
        df: As for `TwoStage.fit`.
        directory: Where to save replicates as they finish. The same call then resumes, and one
            with more cells or replicates runs only those. `Study.load` reads it.
        executor: A `concurrent.futures.Executor` or a Dask client to run on, in place of threads.
        workers: Threads to run on; by default one per available core, as far as memory allows.
            With an executor of processes, about how many tasks it runs at once; by default 64.
        progress: Whether to show progress bars on standard error.

    Examples:
        >>> import jax, twostage_jax as ts
        >>> spec = ts.TwoStage(lambda y, t: y - t, lambda y, b, t: y - t - b, 0.0, 0.0)
        >>> def draw(key, n):
        ...     return jax.random.normal(key, (n,))
        >>> study = ts.simulate(spec, draw, draw, grid={"n": [50], "n_first": [50]},
        ...                     truth={"beta": 0.0}, progress=False)
        >>> study.summary()["model_se"].round(2).tolist()  # √(1/50) and √(2/50)
        [0.14, 0.2]
    """
    given = named_samples(draw, samples)
    if first_draw is not None and given.setdefault(FIRST_SAMPLE, first_draw) is not first_draw:
        raise SpecError(
            f"first_draw is the sample {FIRST_SAMPLE!r}, so leave that out of samples=."
        )
    definition = _definition(spec, given, first_rows, second_rows)
    check_fit_options(correction, df)
    replicates = whole_number("replicates", replicates)
    seed = whole_number("seed", seed, least=0)
    if replicates > _MOST_REPLICATES:
        raise SpecError(f"replicates must be at most {_MOST_REPLICATES:,}, or keys would repeat.")
    workers = None if workers is None else whole_number("workers", workers)
    folder = None if directory is None else as_folder(directory)
    executor = as_executor(executor)
    remote = executor is not None and not isinstance(executor, ThreadPoolExecutor)

    known = {name: each for name, each in given.items() if isinstance(each, Known)}
    functions = {name: given[name] for name in reversed(given) if name not in known}
    design = as_grid(grid, static, [*map(size_column, reversed(functions))], RESULT_COLUMNS)
    cells, draws = design.cells, {}
    for sample, function in functions.items():
        name = {MAIN: "draw", FIRST_SAMPLE: "first_draw"}.get(sample, f"samples[{sample!r}]")
        columns = named_columns(function, name, design, takes_key=True)
        draws[sample] = Draw(sample, name, function, columns)
    truth_columns = (
        named_columns(truth, "truth", design, takes_key=False) if callable(truth) else []
    )
    settings = {"seed": seed, "correction": correction}
    settings |= {"first_rows": first_rows, "second_rows": second_rows}
    warn_of_idle_columns(
        design,
        [*truth_columns, *(column for each in draws.values() for column in each.depends_on)],
        list(functions.values()),
        settings | {"df": df, "replicates": replicates},
    )

    # Everything that a trace can depend on, apart from the values that key it.
    objects = [v for cell in cells for v in cell.values() if not isinstance(v, int | float | str)]
    parts = [vars(each) for each in (*definition.values(), *known.values())]
    learned = spec if isinstance(spec, Learned) else None
    with trace_memo(
        parts, learned and vars(learned), [*map(tuple, definition)], functions, objects
    ) as memo:
        planner = Planner(definition, learned, draws, known, correction, design.traced, memo)
        jobs = plan_jobs(planner, cells, replicates, truth, truth_columns)
    if not remote:  # other processes trace the draws again, and refuse any that differ
        with trace_memo(functions, objects) as memo:
            replace(planner, memo=memo).warn_if_frozen(cells)

    held = 0 if folder else size_in_bytes({i: job.extent for i, job in enumerate(jobs)})
    runner = Runner(planner, seed, worker_count(jobs, held, workers, remote), executor, progress)
    if folder is None:
        return run_in_memory(jobs, design.table, df, runner)
    return run_in_directory(jobs, design.table, df, runner, folder, settings)


def _definition(
    spec: Any, given: Mapping[str, Any], first_rows: Any, second_rows: Any
) -> Definition:
    """The spec's stages, checked against the draws that are `given` for its samples."""
    if isinstance(spec, TwoStage | Learned):
        check_function("draw", given.get(MAIN))
    if isinstance(spec, Learned):
        check_first_sample(spec, given.get(FIRST_SAMPLE), "first_draw")
        if first_rows is not None:
            raise SpecError("A Learned spec trains on all of its sample, so leave out first_rows.")
        definition = spec._definition(second_rows, plugged=spec.train is not None)
        given = {name: draw for name, draw in given.items() if name != FIRST_SAMPLE}
    elif isinstance(spec, TwoStage):
        definition = spec._definition(FIRST_SAMPLE in given, first_rows, second_rows)
    elif not isinstance(spec, Stage | Stages):
        raise SpecError(
            f"spec must be a TwoStage, a Stage, Stages or a Learned, not {type(spec).__name__}."
        )
    elif first_rows is None and second_rows is None:
        definition = spec._definition()
    else:
        raise SpecError("first_rows and second_rows are for a TwoStage. Give each Stage its rows=.")
    check_samples(definition, given, "draw")
    for role, stage in definition.items():
        if not isinstance(getattr(stage, "rows", None), str | None):
            raise SpecError(f"In a simulation, {role.rows}= must name a key of the drawn data.")
    return definition
