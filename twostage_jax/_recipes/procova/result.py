"""The `Fit` that `procova` returns."""

import functools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twostage_jax._recipes.procova.diagnostics import ProcovaDiagnostics, Unadjusted
from twostage_jax._results.display import paragraph
from twostage_jax._results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProcovaFit(Fit):
    """A `Fit` from `procova`, which also says what the adjustment gained."""

    _correlation: pd.Series
    _shift: pd.DataFrame | None
    _unadjusted: Unadjusted

    @property
    def diagnostics(self) -> ProcovaDiagnostics:
        """The score's correlation with the outcome, the variance saved, and covariate shift."""
        shift = None if self._shift is None else self._shift.copy()
        return ProcovaDiagnostics(self._correlation.copy(), self._gain.copy(), shift)

    @functools.cached_property
    def _gain(self) -> pd.DataFrame:
        return self._unadjusted.gain(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gain": self._gain, "_unadjusted": None}

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", *self._worth()])

    def _repr_html_(self) -> str:
        return f"<div>{super()._repr_html_()}{paragraph(self._worth())}</div>"

    def _worth(self) -> list[str]:
        by_arm = ", ".join(f"{r:.2f} in arm {arm!r}" for arm, r in self._correlation.items())
        lines = [f"Correlation of score and outcome: {by_arm}"]
        for term, row in self._gain.dropna().iterrows():
            change, patients = row["variance_reduction"], row["patients"]
            more, worth = ("less", "worth") if change >= 0 else ("more", "costing")
            lines.append(
                f"{term} has {abs(change):.1%} {more} variance than unadjusted, {worth} "
                f"{abs(patients):.0f} patients"
            )
        if self._shift is not None:
            term = self._shift["smd"].abs().idxmax()
            lines.append(
                f"Largest shift from history: {self._shift['smd'][term]:+.2f} SD in {term}"
            )
        return lines
