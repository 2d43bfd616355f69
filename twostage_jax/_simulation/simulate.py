"""`simulate`: check the request, plan each cell, run it, and attach the true values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twostage_jax._engine.batches import available_cores
from twostage_jax._errors import SpecError
from twostage_jax._options import check_fit_options, whole_number
from twostage_jax._simulation.grid import as_grid, named_columns, warn_of_idle_columns
from twostage_jax._simulation.plan import Draw, Planner
from twostage_jax._simulation.runner import REPLICATE_STREAMS, TRUTH_STREAMS, Runner
from twostage_jax._simulation.study import RESULT_COLUMNS, CellResult, Study
from twostage_jax._simulation.truth import completed, given_truth, large_draw
from twostage_jax._spec.two_stage import TwoStage
from twostage_jax._tracing.memo import trace_memo


def simulate(
    spec: TwoStage,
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
        workers: Threads to run on; by default one per available core.
        progress: Whether to show progress bars on standard error.

    Example:
        >>> import jax, twostage_jax as ts
        >>> spec = ts.TwoStage(lambda y, t: y - t, lambda y, b, t: y - t - b, 0.0, 0.0)
        >>> def draw(key, n):
        ...     return jax.random.normal(key, (n,))
        >>> study = ts.simulate(spec, draw, draw, grid={"n": [50], "n_first": [50]},
        ...                     truth={"beta": 0.0}, progress=False)
        >>> study.summary()["model_se"].round(2).tolist()  # √(1/50) and √(2/50)
        [0.14, 0.2]
    """
    if not isinstance(spec, TwoStage):
        raise SpecError(f"spec must be a TwoStage, not {type(spec).__name__}.")
    check_fit_options(correction, df)
    if not all(rows is None or isinstance(rows, str) for rows in (first_rows, second_rows)):
        raise SpecError("In a simulation, first_rows and second_rows name a key of the drawn data.")
    replicates = whole_number("replicates", replicates)
    workers = available_cores() if workers is None else whole_number("workers", workers)
    runner = Runner(whole_number("seed", seed, least=0), workers, progress)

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
    )

    # Everything that a trace can depend on, apart from the values that key it.
    objects = [v for cell in cells for v in cell.values() if not isinstance(v, int | float | str)]
    with trace_memo(vars(spec), draw, first_draw, first_rows, second_rows, objects) as memo:
        planner = Planner(spec, second, first, first_rows, second_rows, correction, design, memo)
        plans = [planner.plan(cell) for cell in cells]
        terms = [plan.second.layout.terms for plan in plans]
        all_terms = list(dict.fromkeys(term for cell_terms in terms for term in cell_terms))
        truths = [
            given_truth(truth, truth_columns, cell, cell_terms, all_terms)
            for cell, cell_terms in zip(cells, terms, strict=True)
        ]
        needed = {
            index: large_draw(planner, cells[index], plans[index])
            for index, known in enumerate(truths)
            if np.isnan(known.value).any()
        }

    large = {item.identity: item for item in needed.values()}
    large_plans, blocks = [d.plan for d in large.values()], [d.blocks for d in large.values()]
    outcomes = runner.run(plans, [replicates] * len(plans), REPLICATE_STREAMS, "simulating")
    fitted = dict(
        zip(large, runner.run(large_plans, blocks, TRUTH_STREAMS, "true values"), strict=True)
    )
    for index, item in needed.items():
        truths[index] = completed(
            truths[index], fitted[item.identity], outcomes[index], cells[index]
        )
    return Study(design.table, list(map(CellResult, terms, outcomes, truths)), df)
