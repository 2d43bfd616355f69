"""Damped Newton from one starting point, and the test for having converged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from twostage_jax._engine.equations import Equations
from twostage_jax._engine.linearise import Basis, Linearisation, linearise
from twostage_jax._engine.status import Status, first_match

MAX_ITERATIONS = 100
MAX_HALVINGS = 60
TOLERANCE = 1e-9
"""The largest residual and step of a root, in standard errors."""
STALLED_TOLERANCE = 1e-5
"""The same, once rounding inside the user's function stops all progress."""

_EPS = 2.0**-52


class Point(NamedTuple):
    """An iterate. `cov` is the sandwich covariance of x, in the linearisation's basis."""

    x: Array
    linear: Linearisation
    residual: Array
    scale: Array
    cov: Array
    error: Array

    @classmethod
    def unvisited(cls, x: Array) -> "Point":
        zeros, linear = jnp.zeros_like(x), Linearisation.empty(x.size)
        return cls(x, linear, zeros, zeros, jnp.zeros_like(linear.bread), jnp.array(jnp.inf, float))

    @property
    def step(self) -> Array:
        return -self.linear.solve(self.residual)

    @property
    def se(self) -> Array:
        basis = self.linear.basis.matrix
        return jnp.sqrt(jnp.abs(jnp.sum(basis @ self.cov * basis, axis=1)))

    @property
    def magnitude(self) -> Array:
        """The size of the terms that cancel in each equation, which sets its rounding error."""
        return jnp.abs(self.linear.jacobian) @ jnp.abs(self.x)


def newton(equations: Equations, start: Array) -> tuple[Point, Array]:
    """The last iterate, and its status."""
    return (_affine if equations.function.affine else _damped)(equations, start)


def visit(equations: Equations, x: Array, linear: Linearisation) -> Point:
    """Measure how far x is from a root: `error` is the largest residual or step beyond rounding.

    Each is divided by its own standard error, so the result has no units.
    """
    n = equations.rows.count
    residual, scale = equations.residual_and_scale(x)
    point = Point(x, linear, residual, scale, equations.meat(x, linear.bread) / n, jnp.zeros(()))

    rounding = 64 * _EPS * point.magnitude
    spread = jnp.abs(linear.inverse) @ scale
    # Rounding in a score moves the root as noise in the data does, in proportion to their sizes.
    share = _ratio(jnp.abs(linear.inverse) @ rounding, spread)
    step_rounding = share * point.se * jnp.sqrt(n) + 4 * _EPS * (spread + jnp.abs(x))
    residual_error = _ratio(jnp.maximum(jnp.abs(residual) - rounding, 0), scale / jnp.sqrt(n))
    step_error = _ratio(jnp.maximum(jnp.abs(point.step) - step_rounding, 0), point.se)
    return point._replace(error=jnp.maximum(residual_error, step_error).max())


def _ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is: scores with no spread are all zero."""
    return jnp.where(denominator == 0, 0.0, numerator / jnp.where(denominator == 0, 1, denominator))


def _converged(point: Point, previous: Point) -> Array:
    stalled = (point.error <= STALLED_TOLERANCE) & (point.error > previous.error / 2)
    small = (point.error <= TOLERANCE) | stalled
    return small & point.linear.regular & point.linear.accurate & jnp.isfinite(point.cov).all()


def _status(point: Point, converged: Array) -> Array:
    return first_match(
        (converged, Status.SUCCESS),
        (~point.linear.finite, Status.NON_FINITE),
        (~point.linear.regular, Status.SINGULAR),
        (~jnp.isfinite(point.cov).all(), Status.NON_FINITE),
        default=Status.NOT_CONVERGED,
    )


def _affine(equations: Equations, start: Array) -> tuple[Point, Array]:
    """The Jacobian is constant, so one step is exact; more only remove its rounding error."""

    def relinearise(
        state: tuple[Linearisation, Basis, Array],
    ) -> tuple[Linearisation, Basis, Array]:
        linear = linearise(equations, start, state[1])
        return linear, linear.next_basis(), linear.regular & ~linear.accurate

    unknown = Linearisation.empty(start.size)
    linear = lax.while_loop(lambda s: s[2], relinearise, (unknown, unknown.basis, jnp.array(True)))[
        0
    ]

    def refine(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        previous, _, iteration = state
        point = visit(equations, previous.x + previous.step, linear)
        return point, _converged(point, previous), iteration + 1

    def unfinished(state: tuple[Point, Array, Array]) -> Array:
        return ~state[1] & linear.regular & (state[2] < MAX_ITERATIONS)

    first = Point.unvisited(start)._replace(linear=linear, residual=linear.residual)
    point, converged, _ = lax.while_loop(
        unfinished, refine, (first, jnp.array(False), jnp.array(0))
    )
    return point, _status(point, converged)


class _Search(NamedTuple):
    point: Point
    x: Array
    basis: Basis
    first_scale: Array
    outward_steps: Array
    converged: Array
    moving: Array
    iteration: Array


def _damped(equations: Equations, start: Array) -> tuple[Point, Array]:
    def iterate(search: _Search) -> _Search:
        point = visit(equations, search.x, linearise(equations, search.x, search.basis))
        converged = _converged(point, search.point)
        regular, at_start = point.linear.regular, search.iteration == 0
        length = _step_length(equations, point, regular & ~converged)
        outward = jnp.sum(jnp.sign(point.x) * _ratio(point.step, point.se)) > 0
        return _Search(
            # The last point with a usable Jacobian says most about a failure.
            point=lax.cond(regular | at_start, lambda: point, lambda: search.point),
            x=point.x + length * point.step,
            basis=point.linear.next_basis(),
            first_scale=jnp.where(at_start, point.scale, search.first_scale),
            outward_steps=jnp.where(
                regular,
                jnp.where(outward & (length == 1), search.outward_steps + 1, 0),
                search.outward_steps,
            ),
            converged=converged,
            moving=regular & (length > 0),
            iteration=search.iteration + 1,
        )

    no, basis = jnp.array(False), Basis.identity(start.size)
    search = lax.while_loop(
        lambda s: s.moving & ~s.converged & (s.iteration < MAX_ITERATIONS),
        iterate,
        _Search(Point.unvisited(start), start, basis, start, jnp.array(0), no, ~no, jnp.array(0)),
    )
    point, status = search.point, _status(search.point, search.converged)
    vanished = jnp.all(jnp.abs(point.residual) <= 1e-6 * search.first_scale + 1e-9 * point.scale)
    # An overflow in the user's function can end the run before the residual has vanished.
    running_off = (status == Status.NOT_CONVERGED.value) & (vanished | (search.outward_steps >= 6))
    saturated = search.converged & _saturated(equations, point)
    return point, first_match((running_off | saturated, Status.DIVERGED), default=status)


def _step_length(equations: Equations, point: Point, wanted: Array) -> Array:
    """Halve the step until the Newton correction after it is smaller; zero if it never is.

    This is Deuflhard's natural monotonicity test, with corrections in standard errors.
    """

    def size(residual: Array) -> Array:
        norm = jnp.linalg.norm(_ratio(point.linear.solve(residual), point.se))
        return jnp.where(jnp.isfinite(residual).all(), norm, jnp.nan)

    current = size(point.residual)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / 2
        after = size(equations.residual(point.x + length * point.step))
        return length, (after <= current) & (current - after >= length / 4 * current)

    # Within rounding of the root, the test compares noise: take the whole step.
    whole = ~wanted | (point.error <= STALLED_TOLERANCE)
    length, accepted = lax.while_loop(
        lambda s: ~s[1] & (s[0] > 2.0**-MAX_HALVINGS), halve, (jnp.array(2.0, float), whole)
    )
    return jnp.where(accepted, jnp.minimum(length, 1.0), 0.0)


def _saturated(equations: Equations, point: Point) -> Array:
    """Whether scores are zero only because a fitted probability has rounded to 0 or 1.

    That looks like a perfect fit, but lies in a flat tail: halfway back to the origin the scores
    are far larger than the Jacobian allows.
    """
    perfect = point.scale <= 1e-10 * point.magnitude
    change = jnp.abs(equations.residual(point.x / 2) - point.residual)
    return jnp.any(perfect & jnp.isfinite(change) & (change > 1e4 * point.magnitude))
