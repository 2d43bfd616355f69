"""A two-stage estimator, defined by its estimating functions."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from twostage_jax._compile.compiled import call_compiled
from twostage_jax._compile.memo import trace_memo
from twostage_jax._core.sandwich import solve_problem
from twostage_jax._core.stage import Problem
from twostage_jax._data.sample import bare
from twostage_jax._data.table import Table, as_table
from twostage_jax._errors import SpecError
from twostage_jax._explain import refused_if_miscompiled
from twostage_jax._fitting.binding import FIRST, SECOND, Bound, StageSpec, bind
from twostage_jax._fitting.fitting import check_rows, fit_two_stages
from twostage_jax._fitting.loss import LossGradient
from twostage_jax._layout import as_labels
from twostage_jax._options import check_fit_options, check_function, warn_if_same_sample
from twostage_jax._results.fit import Fit
from twostage_jax._results.solution import Solution
from twostage_jax._solve.root import nan_if_failed


@dataclass(frozen=True, eq=False)
class TwoStage:
    """θ̂ solves Σ φ(obsᵢ, θ) = 0, and then β̂ solves Σ ψ(obsᵢ, β, θ̂) = 0.

    Attributes:
        phi: `phi(obs, theta)` for one row, returning as many values as `theta` has.
        psi: `psi(obs, beta, theta)` for one row, returning as many values as `beta` has.
        theta_init: Where the search for θ starts: an array, a pytree of arrays, or a function of
            the stage's data that returns one. It also gives θ its structure.
        beta_init: The same for β.
        names: Labels for the terms of β, in flat order. By default they come from the pytree.
        first_names: The same for θ.
        report: The terms of β to report, in order; by default all. The rest are nuisance
            parameters: estimated and accounted for, but left out of tables and of `df`.
        ratios: The terms of β that are ratios. Their intervals are formed on the log scale, and
            they are tested against 1.

    Examples:
        >>> import twostage_jax as ts
        >>> spec = ts.TwoStage(
        ...     lambda obs, theta: obs["y"] - theta,
        ...     lambda obs, beta, theta: obs["y"] - theta - beta,
        ...     theta_init=0.0, beta_init=0.0, names=["difference"],
        ... )
        >>> fit = spec.fit({"y": [4, 6, 4, 6]}, first_data={"y": [1, 3, 1, 3]})
        >>> fit.summary()[["estimate", "se_fix", "se_est"]].round(3).to_numpy()
        array([[3.   , 0.5  , 0.707]])
    """

    phi: Callable[..., Any]
    psi: Callable[..., Any]
    theta_init: Any
    beta_init: Any
    _: KW_ONLY
    names: Sequence[str] | None = None
    first_names: Sequence[str] | None = None
    report: Sequence[str] | None = None
    ratios: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_function("phi", self.phi)
        check_function("psi", self.psi)
        of_phi, of_psi = _arguments(self.phi), _arguments(self.psi)
        if of_phi[1:2] == ["theta"] and of_psi[1:3] == ["theta", "beta"]:
            raise SpecError(
                "psi must take (obs, beta, theta): its own parameter comes before phi's."
            )
        for option in ("names", "first_names", "report", "ratios"):
            object.__setattr__(self, option, as_labels(option, getattr(self, option)))

    def fit(
        self,
        data: Any,
        first_data: Any = None,
        *,
        first_rows: Any = None,
        second_rows: Any = None,
        correction: str = "HC0",
        df: float | None = None,
        missing: str = "raise",
    ) -> Fit:
        """Check the data, solve both stages, and label the result.

        Args:
            data: The second stage's sample: a DataFrame, or a pytree of arrays with rows on
                axis 0. Columns that a function never reads may hold text or gaps. Wrap it in a
                `Sample` to give it clusters, sampling weights or frequencies.
            first_data: An independent sample for the first stage. Without it both stages use
                `data`, and V_est includes the covariance between them.
            first_rows: The rows that the first stage uses, as booleans or a column's name.
            second_rows: The same for the second stage.
            correction: "HC0" is the plain sandwich. "HC1" scales it by n / (n − p). "HC2" and
                "HC3" divide each score by the root of one minus its leverage, or by all of it.
                With clusters they are CR0, CR1S, CR2 and CR3.
            df: Degrees of freedom of t intervals and tests; `math.inf` for normal ones. By
                default, the rows minus the reported terms, or the clusters minus one.
            missing: "raise", or "drop" to leave out incomplete rows and report how many. With
                one table, such a row leaves both stages.

        Raises:
            DataError: The data has gaps, infinities, text or too few rows.
            SpecError: A function cannot be traced or has the wrong length, or an option is wrong.
            SolveError: A stage has no root that can be trusted.
        """
        check_fit_options(correction, df, missing)
        if first_rows is None and second_rows is None:
            warn_if_same_sample(bare(data), bare(first_data))
        tables, shared = _tables(data, first_data, first_rows, second_rows), first_data is None
        with trace_memo(self.phi, self.psi) as memo:
            bind_to = partial(bind_stages, stage_specs(self, correction), memo)
            first, second = check_rows(bind_to, tables, shared, missing)
        return fit_two_stages(first, second, shared, df)

    def solve(
        self,
        data: Any,
        first_data: Any = None,
        *,
        first_rows: Any = None,
        second_rows: Any = None,
        correction: str = "HC0",
    ) -> Solution:
        """Solve both stages as a pure function, which works under `jit`, `vmap` and `grad`.

        The arguments are as for `fit`. Wrong shapes raise, but values never do: a failure gives a
        nonzero `status` and NaN estimates. Derivatives come from the implicit function theorem.
        """
        check_fit_options(correction, None)
        tables = _tables(data, first_data, first_rows, second_rows)
        with trace_memo(self.phi, self.psi) as memo:
            first, second = bind_stages(stage_specs(self, correction), memo, *tables)
        problem = Problem(first.input, second.input, shared=first_data is None)
        with refused_if_miscompiled():
            theta, beta, cov_fix, cov_est, status = call_compiled(_solution, problem)
        return Solution(
            second.layout.unflatten(beta), first.layout.unflatten(theta), cov_fix, cov_est, status
        )


def stage_specs(spec: TwoStage, correction: str) -> tuple[StageSpec, StageSpec]:
    return (
        StageSpec(FIRST, spec.phi, spec.theta_init, correction, spec.first_names),
        StageSpec(
            SECOND, spec.psi, spec.beta_init, correction, spec.names, spec.report, spec.ratios
        ),
    )


def bind_stages(
    specs: tuple[StageSpec, StageSpec], memo: dict[Hashable, Any], first: Table, second: Table
) -> tuple[Bound, Bound]:
    phi, psi = specs
    bound = bind(phi, first, None, memo)
    return bound, bind(psi, second, bound.layout, memo)


def _arguments(function: Callable[..., Any]) -> list[str]:
    written = function.loss if isinstance(function, LossGradient) else function
    try:
        return list(inspect.signature(written).parameters)
    except ValueError:  # some builtins have no signature
        return []


def _tables(data: Any, first_data: Any, first_rows: Any, second_rows: Any) -> tuple[Table, Table]:
    second = as_table(data, "data")
    first = second if first_data is None else as_table(first_data, "first_data")
    return first.where(first_rows, "first_rows"), second.where(second_rows, "second_rows")


def _solution(problem: Problem) -> tuple[Any, ...]:
    first, _, result = solve_problem(problem)
    theta = first.stage.estimate
    return nan_if_failed(theta.value, theta.status), *result.outcome(), result.status
