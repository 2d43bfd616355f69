"""What the engine is given."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._core.sampling import Sampling
from twostage_jax._equations.equations import Equations
from twostage_jax._equations.row_function import RowFunction
from twostage_jax._equations.rows import Rows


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
    quick: bool = field(default=False, metadata={"static": True})

    def equations(self) -> Equations:
        """Any value but 0 or 1 in the mask makes a weight NaN, and so a failure."""
        weight, filler = jnp.ones(self.size), None
        if self.mask is not None:
            used = self.mask == 1
            weight = jnp.where(used | (self.mask == 0), used, jnp.nan)
            filler = jax.tree.map(lambda column: column[jnp.argmax(used)], self.columns)
        rows = self.sampling.weighted(Rows(self.columns, weight))
        return Equations(self.function, rows, filler, jnp.zeros(0), self.quick)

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
