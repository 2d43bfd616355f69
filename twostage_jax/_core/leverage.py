"""HC2 and HC3: each unit's influence v becomes (I − H)⁻ᵏv, where H = A⁻¹Aᵢ is its leverage.

This is the same as replacing its score u by (I − AᵢA⁻¹)⁻ᵏu. It is done on the influence because
there, in the stage's basis, H is well conditioned. Only a block of the Aᵢ is ever in memory.

With a fixed effect for each cluster, every H has an eigenvalue of 1. The influence has no part in
that direction, so it is left out of the inverse (Pustejovsky and Tipton 2018).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._compile.batches import CHUNK_ON_CPU, most_matrices
from twostage_jax._compile.settings import own_settings
from twostage_jax._core.sampling import ByUnit, Sampling, cluster_totals, weighted_values
from twostage_jax._equations.equations import Equations
from twostage_jax._equations.rows import Rows
from twostage_jax._solve.convergence import Point
from twostage_jax._solve.status import Status, first_match

POWERS = {"HC2": 0.5, "HC3": 1.0}

NUMBERS_PER_PASS = 2**24
"""The most entries of clusters' Jacobians that one pass over the rows gathers."""

_CLOSEST_TO_ONE = 1e-8
_ROOT_ITERATIONS = 32


def corrected(
    influence: ByUnit,
    equations: Equations,
    sampling: Sampling,
    x: Array,
    point: Point,
    k: float,
    fixed: Array | None,
) -> tuple[Array, Array]:
    """Each unit's corrected influence, and its status. `fixed` is True with such fixed effects."""
    rows, size = equations.rows, x.size
    # Parameters are measured in the spread of their influence, so that pivots ignore units.
    scale = lax.stop_gradient(jnp.abs(point.linear.bread) @ (point.scale + 1e-8 * point.magnitude))
    scale = jnp.where(scale > 0, scale, 1.0)
    bread = point.linear.bread / scale[:, None] / rows.count
    values = influence.values() / scale

    def jacobians(columns: Any, weight: Array) -> Array:
        return equations.row_jacobians(columns, weight, x, point.linear.basis.matrix * scale)

    def of_rows(block: tuple[Rows, Array]) -> tuple[Array, Array]:
        return _inverse_power(k, bread, weighted_values(block[0], jacobians), block[1], None)

    def of_clusters(first: Array, values: Array) -> tuple[Array, Array]:
        totals = cluster_totals(rows, sampling.cluster - first, len(values), jacobians, size**2)
        units = Rows((totals, values), jnp.ones(len(values)))
        return units.map(lambda block: _inverse_power(k, bread, *block, fixed), size**2)

    if sampling.cluster is None:
        units = Rows((sampling.single_copies(rows), values), rows.weight)
        values, status = units.map(of_rows, size**2)
    else:
        values, status = _in_passes(of_clusters, values, max(NUMBERS_PER_PASS // size**2, 1))
    return values * scale, status


def _in_passes(function: Callable[[Array, Array], Any], values: Array, most: int) -> Any:
    """Apply `function(number of the first cluster, values)` to at most `most` at a time."""
    count = len(values)
    passes = -(-count // most)
    length = -(-count // passes)
    padded = jnp.pad(values, ((0, passes * length - count), (0, 0))).reshape(passes, length, -1)
    results = lax.map(lambda part: function(*part), (length * jnp.arange(passes), padded))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_power(
    k: float, bread: Array, jacobians: Array, values: Array, fixed: Array | None
) -> tuple[Array, Array]:
    """(I − H)⁻ᵏv and a status for each unit of a block, where H = `bread` @ its Jacobian."""
    quick, applies = _rank_one(k, bread, jacobians, values)
    applies &= fixed is None or ~fixed

    def general(state: Any) -> Any:
        # Tied to the loop's state, or XLA could compute this ahead of a loop that never runs.
        same = jnp.where(state[1], 0.0, bread)
        return _any_rank(k, same, jacobians, values, fixed, _until_converged), jnp.array(True)

    # A loop rather than a conditional, which under vmap would always do both.
    return lax.while_loop(lambda state: ~state[1], general, (quick, applies))[0]


@_inverse_power.defjvp
@own_settings()
def _inverse_power_jvp(k: float, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_any_rank, k, repeat=_every_iteration), primals, tangents)


def _rank_one(
    k: float, bread: Array, jacobians: Array, values: Array
) -> tuple[tuple[Array, Array], Array]:
    """The result if H² = hH, as for a row of a GLM, and whether that holds. It costs p², not p³."""

    def times_h(vectors: Array) -> Array:
        return jnp.sum(jacobians * vectors[:, None, :], axis=2) @ bread.T

    h = jnp.sum(jacobians * bread.T, axis=(1, 2))
    probe = times_h(jnp.broadcast_to(jnp.sin(1.0 + jnp.arange(len(bread))), values.shape))
    expected = h[:, None] * probe
    error = jnp.abs(times_h(probe) - expected).max(axis=1)
    applies = jnp.all(~(error > 1e-9 * jnp.abs(expected).max(axis=1) + 1e-13))
    root = jnp.sqrt(1 - h)
    gain = 1 / (1 - h) if k == 1 else 1 / (root * (1 + root))
    status = _status(jnp.abs(1 - h) < _CLOSEST_TO_ONE, (k != 1) & (h > 1))
    return (values + gain[:, None] * times_h(values), status), applies


def _any_rank(
    k: float,
    bread: Array,
    jacobians: Array,
    values: Array,
    fixed: Array | None,
    repeat: Callable[..., Any],
) -> tuple[Array, Array]:
    eye = jnp.eye(len(bread))
    matrices = eye - bread @ jacobians
    if fixed is not None:
        matrices += _null_projectors(lax.stop_gradient(matrices), fixed)
    inverses = _inverses(matrices)
    # The trace of the square is Σ 1/(1 − h)² over the eigenvalues h of H.
    singular = ~(jnp.abs(jnp.sum(inverses * inverses.mT, axis=(1, 2))) < _CLOSEST_TO_ONE**-2)
    if k == 1:
        return jnp.matvec(inverses, values), _status(singular, False)

    # The Denman–Beavers iteration in product form. The matrices reach I, and the values the
    # result, unless an eigenvalue is negative: then there is no real square root.
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        inverses = _inverses(state[0])
        return eye / 2 + (state[0] + inverses) / 4, (state[1] + jnp.matvec(inverses, state[1])) / 2

    start = jnp.where(singular[:, None, None], eye, matrices)
    matrices, values = repeat(step, (start, values))
    return values, _status(singular, ~_is_identity(matrices))


def _null_projectors(matrices: Array, wanted: Array) -> Array:
    """The projector onto each matrix's null space along its other eigenvectors, or else zeros."""

    def project(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.where(state[1], _CLOSEST_TO_ONE, 0.0)  # tied to the loop, as in `general`
        rough = shift * _inverses(matrices + shift * jnp.eye(matrices.shape[-1]))
        # Its eigenvalues are near 0 or 1, and each of McWeeny's steps squares their distance.
        return lax.fori_loop(0, 4, lambda _, p: p @ (3 * p - 2 * p @ p), rough), jnp.array(False)

    return lax.while_loop(lambda state: state[1], project, (jnp.zeros_like(matrices), wanted))[0]


def _inverses(matrices: Array) -> Array:
    """A few at a time where that is needed, leaving room for a simulation's chunk of replicates."""
    most = most_matrices(matrices.shape[-1])
    if most is None or CHUNK_ON_CPU * len(matrices) <= most:
        return jnp.linalg.inv(matrices)
    return lax.map(jnp.linalg.inv, matrices, batch_size=max(most // CHUNK_ON_CPU, 1))


def _is_identity(matrices: Array) -> Array:
    """Whether all eigenvalues are 1, whatever the units of the parameters."""
    gap = matrices - jnp.eye(matrices.shape[-1])
    return jnp.sum(jnp.abs(gap * gap.mT), axis=(1, 2)) < 1e-26


def _until_converged(step: Callable[[Any], Any], state: Any) -> Any:
    # Eigenvalues do not show a triangular part, which each step squares until it is gone.
    least = math.ceil(math.log2(state[0].shape[-1]))
    return lax.while_loop(
        lambda s: (s[1] < _ROOT_ITERATIONS) & ((s[1] < least) | ~_is_identity(s[0][0]).all()),
        lambda s: (step(s[0]), s[1] + 1),
        (state, jnp.array(0)),
    )[0]


def _every_iteration(step: Callable[[Any], Any], state: Any) -> Any:
    """Reverse-mode derivatives need a loop of fixed length."""
    return lax.fori_loop(0, _ROOT_ITERATIONS, lambda _, state: step(state), state)


def _status(singular: Array, no_root: Array | bool) -> Array:
    return first_match(
        (singular, Status.LEVERAGE_ONE), (no_root, Status.NO_SQUARE_ROOT), default=Status.SUCCESS
    )
