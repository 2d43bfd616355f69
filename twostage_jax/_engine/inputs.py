"""What the engine is given."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._engine.equations import Equations, RowFunction
from twostage_jax._engine.rows import Rows
from twostage_jax._engine.sampling import Sampling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StageInput:
    """A row function, the `size` rows of the columns it reads, which to use, and a start."""

    function: RowFunction
    columns: tuple[Array, ...]
    mask: Array | None
    sampling: Sampling
    start: Array
    size: int = field(metadata={"static": True})
    correction: str = field(metadata={"static": True})

    def equations(self) -> Equations:
        rows = self.sampling.weighted(Rows.select(self.columns, self.size, self.mask))
        return Equations(self.function, rows, theta=jnp.zeros(0))

    @property
    def plain(self) -> bool:
        """Whether the meat is just the mean of uuᵀ, which the solver has already taken."""
        sampling = self.sampling
        return self.correction == "HC0" and sampling.cluster is None and sampling.weights is None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Two stages. Their rows are those of one table if `shared`, and else independent."""

    first: StageInput
    second: StageInput
    shared: bool = field(metadata={"static": True})
