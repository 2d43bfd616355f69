"""One stage's estimating equations, with their derivatives by autodiff."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from twostage_jax._engine.rows import Rows, sum_of_squares
from twostage_jax._tracing.analysis import may_jump, used_inputs
from twostage_jax._tracing.indices import trace_index_check
from twostage_jax._tracing.traced import Traced, fingerprint, trace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowFunction:
    """`(columns of one row, x, theta) -> (scores, loss or None)`, on flat parameters.

    `x` is what the stage solves for. `theta` is plugged in, and is empty in a first stage.
    `index_check` takes the same arguments and says whether an index is out of range; it is None if
    the function computes no index.
    """

    call: Traced
    index_check: Traced | None
    affine: bool = field(metadata={"static": True})
    piecewise: bool = field(metadata={"static": True})
    kinked: bool = field(metadata={"static": True})
    has_loss: bool = field(metadata={"static": True})
    derivative_key: Hashable = field(metadata={"static": True}, repr=False)

    @classmethod
    def analyse(cls, call: Traced, columns: Any, x: Any, theta: Any) -> "RowFunction":
        """Find whether the scores are affine in `x`, and whether they or their slopes may jump."""

        def slope(call: Traced, columns: Any, x: Array, theta: Array, along: Any) -> Array:
            return jax.jvp(lambda x, theta: call(columns, x, theta)[0], (x, theta), along)[1]

        def slope_in_x(call: Traced, columns: Any, x: Array, theta: Array, along: Any) -> Array:
            return jax.jvp(lambda x: call(columns, x, theta)[0], (x,), (along,))[1]

        x_index = len(jax.tree.leaves((call, columns)))
        in_x, _ = trace(slope_in_x, call, columns, x, theta, x)
        in_both, _ = trace(slope, call, columns, x, theta, (x, theta))
        fixed = [False] * (len(in_both.captured) + x_index)
        return cls(
            call,
            index_check=trace_index_check(call, columns, x, theta),
            affine=not used_inputs(in_x.program.jaxpr)[len(in_x.captured) + x_index],
            piecewise=may_jump(call.program.jaxpr, [False] * x_index + [True, True]),
            kinked=may_jump(in_both.program.jaxpr, [*fixed, True, True, False, False]),
            has_loss=call.program.out_tree.num_leaves == 2,
            derivative_key=(in_both.program, fingerprint(in_both.captured)),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equations:
    """The weighted mean over rows of the scores u(row; x, θ), as a function of x."""

    function: RowFunction
    rows: Rows
    theta: Array

    def given(self, theta: Array) -> "Equations":
        return replace(self, theta=theta)

    def scores(self, columns: Any, weight: Array, x: Array) -> Array:
        """The scores of a block of rows, a row each."""
        return self._per_row(self.function.call, columns, weight, x)[0]

    def residual(self, x: Array) -> Array:
        return self._mean(lambda c, w: w @ self.scores(c, w, x), x.size)

    def loss(self, x: Array) -> Array:
        return self._mean(lambda c, w: w @ self._per_row(self.function.call, c, w, x)[1], x.size)

    def misindexes(self, x: Array) -> Array | bool:
        if (check := self.function.index_check) is None:
            return False
        return self._mean(lambda c, w: w @ self._per_row(check, c, w, x), x.size) > 0

    def residual_and_scale(self, x: Array) -> tuple[Array, Array]:
        """The mean and the root mean square of each score."""

        def moments(columns: Any, weight: Array) -> tuple[Array, Array]:
            scores = self.scores(columns, weight, x)
            return weight @ scores, weight @ scores**2

        mean, mean_square = self._mean(moments, x.size)
        return mean, jnp.sqrt(jax.lax.stop_gradient(mean_square))

    def jacobian(self, x: Array, basis: Array) -> Array:
        """The Jacobian in x, times `basis`: Q0 or Q2 when the basis is the identity."""
        return self._derivative(lambda c, w, z: self.scores(c, w, x + basis @ z), x.size, x.size)

    def row_jacobians(self, columns: Any, weight: Array, x: Array, basis: Array) -> Array:
        """The same for each row of a block."""
        return jax.jacfwd(lambda z: self.scores(columns, weight, x + basis @ z))(jnp.zeros(x.size))

    def theta_jacobian(self, x: Array) -> Array:
        """The Jacobian in θ: Q1."""
        return self._derivative(
            lambda c, w, z: self.given(self.theta + z).scores(c, w, x), x.size, self.theta.size
        )

    def meat(self, x: Array, bread: Array) -> Array:
        """The mean of (Bu)(Bu)ᵀ for B = `bread`, as if every weight were a frequency."""
        return self._mean(lambda c, w: sum_of_squares(self.scores(c, w, x) @ bread.T, w), x.size)

    def _per_row(self, one_row: Traced, columns: Any, weight: Array, x: Array) -> Any:
        return jax.vmap(lambda row: one_row(row, x, self.theta), axis_size=len(weight))(columns)

    def _derivative(self, scores: Callable[..., Array], outputs: int, inputs: int) -> Array:
        def of_block(columns: Any, weight: Array) -> Array:
            return jax.jacfwd(lambda z: weight @ scores(columns, weight, z))(jnp.zeros(inputs))

        return self._mean(of_block, outputs * inputs)

    def _mean(self, of_block: Callable[[Any, Array], Any], width: int) -> Any:
        return jax.tree.map(lambda t: t / self.rows.count, self.rows.total(of_block, width))
