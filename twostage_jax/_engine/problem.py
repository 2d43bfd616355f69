"""Both stages on their data: the engine's entry point."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._engine.equations import Equations, RowFunction
from twostage_jax._engine.rows import Rows
from twostage_jax._engine.sandwich import SecondStage, after_independent, after_shared
from twostage_jax._engine.stage import Stage, solve_stage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StageInput:
    """A row function, the `size` rows of the columns it reads, which to use, and a start."""

    function: RowFunction
    columns: tuple[Array, ...]
    mask: Array | None
    start: Array
    size: int = field(metadata={"static": True})

    def equations(self) -> Equations:
        rows = Rows.select(self.columns, self.size, self.mask)
        return Equations(self.function, rows, theta=jnp.zeros(0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Two stages. Their rows are those of one table if `shared`, and else independent."""

    first: StageInput
    second: StageInput
    shared: bool = field(metadata={"static": True})


class Solved(NamedTuple):
    first: Stage
    second: SecondStage


def solve_problem(problem: Problem) -> Solved:
    phi, psi = problem.first.equations(), problem.second.equations()
    first = solve_stage(phi, problem.first.start)
    if problem.shared:
        return Solved(first, after_shared(first, phi, psi, problem.second.start))
    return Solved(first, after_independent(first.estimate, psi, problem.second.start))
