"""`simulate`: check the arguments, then plan the request and run it."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import pandas as pd

from twostage_jax._compile.memo import trace_memo
from twostage_jax._errors import SpecError
from twostage_jax._fitting.learned import Learned, check_first_sample
from twostage_jax._fitting.two_stage import TwoStage
from twostage_jax._options import check_fit_options, whole_number
from twostage_jax._simulation.grid import as_grid, named_columns, warn_of_idle_columns
from twostage_jax._simulation.outcomes import size_in_bytes
from twostage_jax._simulation.plan import Planner
from twostage_jax._simulation.program import Draw
from twostage_jax._simulation.remote import as_executor
from twostage_jax._simulation.request import plan_request, run_in_directory, run_in_memory
from twostage_jax._simulation.resources import worker_count
from twostage_jax._simulation.runner import Runner
from twostage_jax._simulation.saved.directory import as_folder
from twostage_jax._simulation.study import RESULT_COLUMNS, Study

_MOST_REPLICATES = 2**32


def simulate(
    spec: TwoStage | Learned,
    draw: Callable[..., Any],
    first_draw: Callable[..., Any] | None = None,
    *,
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
        spec: The estimator.
        draw: `draw(key, n, ...)` returns one sample of `n` rows as a pytree of arrays, or as a
            `Sample` of one. It receives the grid columns that its signature names.
        first_draw: The same for an independent first-stage sample; its `n` is the grid's
            `n_first`. Without it, both stages use the sample from `draw`.
        grid: A dict of lists (all combinations) or a DataFrame (a row per cell), with a column `n`.
        replicates: Data sets per cell.
        seed: A whole number from 0.
        truth: A mapping from term to true value, or a function of grid columns that returns one.
            Other terms get the population value, from a draw of at least four million rows.
        static: Numeric columns to pass as plain numbers, compiling for each value. Other numbers
            are traced as float64, and anything else is always static.
        first_rows: The key, in a drawn sample, of booleans that select the first stage's rows.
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
    if not isinstance(spec, TwoStage | Learned):
        raise SpecError(f"spec must be a TwoStage or a Learned, not {type(spec).__name__}.")
    if isinstance(spec, Learned):
        check_first_sample(spec, first_draw, "first_draw")
        if first_rows is not None:
            raise SpecError("A Learned spec trains on all of its sample, so leave out first_rows.")
    check_fit_options(correction, df)
    if not all(rows is None or isinstance(rows, str) for rows in (first_rows, second_rows)):
        raise SpecError("In a simulation, first_rows and second_rows name a key of the drawn data.")
    replicates = whole_number("replicates", replicates)
    seed = whole_number("seed", seed, least=0)
    if replicates > _MOST_REPLICATES:
        raise SpecError(f"replicates must be at most {_MOST_REPLICATES:,}, or keys would repeat.")
    workers = None if workers is None else whole_number("workers", workers)
    folder = None if directory is None else as_folder(directory)
    executor = as_executor(executor)
    remote = executor is not None and not isinstance(executor, ThreadPoolExecutor)

    sizes = ["n"] if first_draw is None else ["n", "n_first"]
    design = as_grid(grid, static, sizes, RESULT_COLUMNS)
    cells = design.cells

    def described(name: str, function: Callable[..., Any], size: str) -> Draw:
        return Draw(name, function, named_columns(function, name, design, takes_key=True), size)

    second = described("draw", draw, "n")
    first = None if first_draw is None else described("first_draw", first_draw, "n_first")
    truth_columns = (
        named_columns(truth, "truth", design, takes_key=False) if callable(truth) else []
    )
    draws = [second] if first is None else [first, second]
    warn_of_idle_columns(
        design,
        [*truth_columns, *(c for d in draws for c in d.depends_on)],
        [d.function for d in draws],
        {"correction": correction, "df": df, "replicates": replicates, "seed": seed}
        | {"first_rows": first_rows, "second_rows": second_rows},
    )

    # Everything that a trace can depend on, apart from the values that key it.
    objects = [v for cell in cells for v in cell.values() if not isinstance(v, int | float | str)]
    with trace_memo(vars(spec), draw, first_draw, first_rows, second_rows, objects) as memo:
        planner = Planner(
            spec, second, first, first_rows, second_rows, correction, design.traced, memo
        )
        request = plan_request(planner, cells, replicates, truth, truth_columns)
    if not remote:  # other processes trace the draws again, and refuse any that differ
        with trace_memo(draw, first_draw, objects) as memo:
            replace(planner, memo=memo).warn_if_frozen(cells)

    held = 0 if folder else size_in_bytes({i: job.extent for i, job in enumerate(request.jobs)})
    workers = worker_count(request.jobs, held, workers, remote)
    runner = Runner(planner, seed, workers, executor, progress)
    if folder is None:
        return run_in_memory(request, design.table, df, runner)
    return run_in_directory(request, design.table, df, runner, folder)
