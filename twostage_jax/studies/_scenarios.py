"""The paper's data-generating process (section 5.1).

A scenario's letter sets the outcome model: linear (A, B) or not (C, D), with a constant (A, C) or
heterogeneous (B, D) effect. Its digit sets the shifts b and c of the historical covariates.
"""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twostage_jax.random import cos, log, sin, uniform

SCENARIOS = {
    f"{letter}-{digit}": {"linear": letter in "AB", "heterogeneous": letter in "BD", "b": b, "c": c}
    for letter in "ABCD"
    for digit, (b, c) in enumerate(itertools.product((0.0, -2.0, -5.0), (0.0, 0.5, 1.5)), start=1)
}

CONSTANT_EFFECT = 0.835


def true_effect(linear: bool, heterogeneous: bool) -> dict[str, float]:
    """E[m1 − m0] by integration. The paper rounds all three to 0.835."""
    if not heterogeneous:
        return {"treatment": CONSTANT_EFFECT}
    return {"treatment": 0.83725 if linear else 0.8361106}


# Each draw computes every outcome model and picks one with an array, which is an input of the
# compiled program. So all four letters share a program.


def draw_trial(key: Array, n: int, linear: bool, heterogeneous: bool) -> dict[str, Array]:
    return _trial(key, n, np.array([linear, heterogeneous]))


def draw_historical(key: Array, n: int, linear: bool, b: Any, c: Any) -> dict[str, Array]:
    # The shifts come last, so that the cells of a simulation share all that comes before.
    w, u, y, lost = _unshifted(key, n, np.array([linear]))
    w += b * np.eye(8)[1]
    crossed = (w[:, 1] < -4.1).astype(float) + (w[:, 1] < -6.1) + (u + c > 1.1) + (u + c > 1.55)
    return {"w": w, "y": y + jnp.where(np.array([linear]), b, -lost * crossed)}


@partial(jax.jit, static_argnums=1)
def _trial(key: Array, n: int, settings: Array) -> dict[str, Array]:
    linear, heterogeneous = settings
    w, _, noise, coin = _patients(key, n)
    control, a = _m0(w, linear), coin < 0.5
    treated = jnp.where(heterogeneous, _m1(w, linear), control + CONSTANT_EFFECT)
    return {"w": jnp.stack(w, axis=1), "a": a, "y": jnp.where(a, treated, control) + noise}


@partial(jax.jit, static_argnums=1)
def _unshifted(key: Array, n: int, linear: Array) -> tuple[Array, Array, Array, Array]:
    """W, U and Y at b = c = 0, and what a nonlinear Y loses for each threshold that is crossed."""
    w, u, noise, _ = _patients(key, n)
    return jnp.stack(w, axis=1), u, _m0(w, linear) + noise, 4.1 * sin(jnp.abs(w[2]))


def _patients(key: Array, n: int) -> tuple[list[Array], Array, Array, Array]:
    """The covariates (1, W1, ..., W7), the unobserved U, N(0, 1) noise and a uniform."""
    v = jnp.unstack(uniform(key, (14, n)))
    radius, angle = jnp.sqrt(-2 * log(v[0])), 2 * jnp.pi * v[1]  # Box-Muller
    w = [
        jnp.ones(n),
        3 * v[2] - 2,
        3 * v[3] - 2,
        3 * radius * cos(angle),
        -log(v[4]) / 0.8,  # exponential with rate 0.8
        -log(v[5] * v[6] * v[7] * v[8] * v[9]) / 10,  # gamma with shape 5 and rate 10
        1 + v[10],
        1 + v[11],
    ]
    return w, v[12], radius * sin(angle), v[13]


def _m0(w: list[Array], linear: Array) -> Array:
    """The mean under control. Only a shifted patient reaches the thresholds on W1 and U."""
    steps = 1.4 * (jnp.abs(w[3]) > 2.5) + 1.5 * (w[4] > 0.25)
    return jnp.where(linear, _linear(w), 4.1 * sin(jnp.abs(w[2])) + steps + 1.5 * sin(w[5]))


def _m1(w: list[Array], linear: Array) -> Array:
    """The mean under treatment, when the effect is heterogeneous."""
    steps = 1.4 * (jnp.abs(w[3]) > 2.5) + 1.3 * (w[4] > 0.25)
    waves = 4.3 * sin(jnp.abs(w[2])) ** 2 + 4.1 * (w[2] > 0) * sin(w[5]) + 1.6 * sin(w[6])
    return jnp.where(linear, _linear([x**2 for x in w]) / 10 - 4.184, waves + steps)


def _linear(w: list[Array]) -> Array:
    return w[1] + 4.1 * w[2] + 1.4 * w[3] - 1.5 * w[4] + 1.5 * w[5] - w[6] + w[7]
