"""M-estimation with a single stage."""

from collections.abc import Callable, Sequence
from typing import Any

from twostage_jax._compile.memo import trace_memo
from twostage_jax._data.table import as_table
from twostage_jax._fitting.binding import ONLY, StageSpec, bind
from twostage_jax._fitting.fitting import check_rows, fit_one_stage
from twostage_jax._layout import as_labels
from twostage_jax._options import check_fit_options, check_function
from twostage_jax._results.fit import Fit


def m_estimate(
    psi: Callable[..., Any],
    init: Any,
    data: Any,
    *,
    names: Sequence[str] | None = None,
    correction: str = "HC0",
    df: float | None = None,
    missing: str = "raise",
) -> Fit:
    """Solve Σ ψ(obsᵢ, β) = 0, with the sandwich variance Q0⁻¹ Ω Q0⁻ᵀ / n.

    Nothing is plugged in, so the "fix" and "est" variances of the result are equal. The arguments
    are as for `TwoStage` and `TwoStage.fit`, with `psi(obs, beta)` the only stage.

    Examples:
        >>> import twostage_jax as ts
        >>> fit = ts.m_estimate(lambda obs, mean: obs["y"] - mean, 0, {"y": [1, 2, 3, 6]})
        >>> print(fit.params.item(), round(fit.se().item(), 4))
        3.0 0.9354
    """
    check_function("psi", psi)
    check_fit_options(correction, df, missing)
    spec = StageSpec(ONLY, psi, init, correction, as_labels("names", names))
    with trace_memo(psi) as memo:
        (stage,) = check_rows(
            lambda table: [bind(spec, table, None, memo)], [as_table(data, "data")], False, missing
        )
    return fit_one_stage(stage, df)
