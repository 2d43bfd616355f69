"""The paper's data-generating process (section 5.1).

A scenario's letter sets the outcome model: linear (A, B) or not (C, D), with a constant (A, C) or
heterogeneous (B, D) effect. Its digit sets the shifts b and c of the historical covariates.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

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


def draw_trial(key: Array, n: int, linear: bool, heterogeneous: bool) -> dict[str, Array]:
    w, u, noise, coin = _patients(key, n, b=0.0, c=0.0)
    control = _m0(w, u, linear)
    treated = _m1(w, u, linear) if heterogeneous else control + CONSTANT_EFFECT
    a = coin < 0.5
    return {"w": jnp.stack(w, axis=1), "a": a, "y": jnp.where(a, treated, control) + noise}


def draw_historical(key: Array, n: int, linear: bool, b: Any, c: Any) -> dict[str, Array]:
    w, u, noise, _ = _patients(key, n, b, c)
    return {"w": jnp.stack(w, axis=1), "y": _m0(w, u, linear) + noise}


def _patients(key: Array, n: int, b: Any, c: Any) -> tuple[list[Array], Array, Array, Array]:
    """The covariates (1, W1, ..., W7), the unobserved U, N(0, 1) noise and a uniform.

    Drawing costs as much as fitting, so everything is made from 14 uniforms of 32 bits each.
    """
    bits = jax.random.bits(key, (7, n), jnp.uint64)
    halves = [*(bits >> 32).astype(jnp.uint32), *bits.astype(jnp.uint32)]
    v = [(half.astype(float) + 0.5) / 2**32 for half in halves]
    radius, angle = jnp.sqrt(-2 * jnp.log(v[0])), 2 * jnp.pi * v[1]  # Box-Muller
    w = [
        jnp.ones(n),
        3 * v[2] - 2 + b,
        3 * v[3] - 2,
        3 * radius * jnp.cos(angle),
        -jnp.log(v[4]) / 0.8,  # exponential with rate 0.8
        -jnp.log(v[5] * v[6] * v[7] * v[8] * v[9]) / 10,  # gamma with shape 5 and rate 10
        1 + v[10],
        1 + v[11],
    ]
    return w, v[12] + c, radius * jnp.sin(angle), v[13]


def _m0(w: list[Array], u: Array, linear: bool) -> Array:
    if linear:
        return w[1] + 4.1 * w[2] + 1.4 * w[3] - 1.5 * w[4] + 1.5 * w[5] - w[6] + w[7]
    return (
        4.1 * jnp.sin(jnp.abs(w[2])) * (1 - _thresholds_crossed(w, u))
        + 1.4 * (jnp.abs(w[3]) > 2.5)
        + 1.5 * (jnp.abs(w[4]) > 0.25)
        + 1.5 * jnp.sin(jnp.abs(w[5]))
    )


def _m1(w: list[Array], u: Array, linear: bool) -> Array:
    if linear:
        return _m0([x**2 for x in w], u, linear) / 10 - 4.184
    sine = jnp.sin(jnp.abs(w[2]))
    return (
        4.3 * sine**2
        + 1.4 * (jnp.abs(w[3]) > 2.5)
        + 1.3 * (jnp.abs(w[4]) > 0.25)
        + 4.1 * (w[2] > 0) * jnp.sin(jnp.abs(w[5]))
        + 1.6 * jnp.sin(jnp.abs(w[6]))
        - 4.1 * sine * _thresholds_crossed(w, u)
    )


def _thresholds_crossed(w: list[Array], u: Array) -> Array:
    """Always zero in the trial: only shifted historical patients reach these."""
    return (w[1] < -4.1).astype(float) + (w[1] < -6.1) + (u > 1.1) + (u > 1.55)
