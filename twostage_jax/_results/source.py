"""What a fit was computed from, kept for the methods that go back to the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twostage_jax._core.stage import StageInput
from twostage_jax._solve.root import Stage

Step = Callable[[Any, Any], Any]
"""A contrast as a JAX function of the flat terms before it and of flat θ."""


class StageSource(NamedTuple):
    """A stage's own copy of its input, its solution, and the label of each unit."""

    input: StageInput
    solved: Stage
    units: pd.Index


@dataclass(frozen=True, eq=False)
class Source:
    """One stage or two, and the contrasts since. `curved` says whether any is a function.

    If the stages were solved in other parameters than the user's, `changes` has a function for each
    stage that gives the user's.
    """

    stages: tuple[StageSource, ...]
    shared: bool
    steps: tuple[Step, ...] = ()
    curved: bool = False
    changes: tuple[Callable[[Any], Any], ...] = ()

    @property
    def theta(self) -> Any:
        return self.stages[0].solved.estimate.value if len(self.stages) == 2 else np.zeros(0)

    def then(self, step: Step, curved: bool) -> "Source":
        return replace(self, steps=(*self.steps, step), curved=self.curved or curved)

    def terms(self, beta: Any, theta: Any) -> Any:
        """The flat terms of the fit as a function of flat β and θ, as they were solved for."""
        if self.changes:
            beta = self.changes[-1](beta)
            theta = self.changes[0](theta) if len(self.changes) == 2 else theta
        for step in self.steps:
            beta = step(beta, theta)
        return beta
