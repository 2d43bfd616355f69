"""`jax.random.poisson`, from the same keys and with the same float32 arithmetic.

Means below 10 take Knuth's product of uniforms. The others take the transformed rejection of
Hörmann (1993), "The transformed rejection method for generating Poisson random variables", which
runs here only if some mean needs it.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from twostage_jax._compile.faster.kernels import anywhere, spread, stored, where
from twostage_jax._compile.faster.threefry import packed, stream, uniform

_FROM_0_12 = jax.__version_info__ >= (0, 12)

# Lanczos's (1964) approximation with g = 7 and nine terms, as in XLA's expansion of `lgamma`.
_LANCZOS = (
    676.5203681218851, -1259.1392167224028, 771.3234287776531, -176.6150291621406,
    12.507343278686905, -0.13857109526572012, 9.984369578019572e-6, 1.5056327351493116e-7,
)  # fmt: skip


def poisson(result: ShapedArray, keys: Array, lam: Array) -> Array:
    own = packed(keys).ravel()
    lam = lam.reshape(own.size, math.prod(lam.shape[keys.ndim :]))
    large = (lam >= 10) & (lam < np.inf) if _FROM_0_12 else lam >= 10
    small = _knuth(own, where(lam < 10, lam, np.float32(0))).astype(result.dtype)

    def with_large() -> Array:
        counts = _rejection(own, lam, large)
        return where(large, counts.astype(result.dtype), small)

    counts = lax.cond(anywhere(large), with_large, lambda: small)
    return where(lam == 0, np.zeros((), result.dtype), counts).reshape(result.shape)


def _knuth(keys: Array, lam: Array) -> Array:
    def multiply(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        keys, count, total = state
        new = stored(stream(keys, (keys.size, 2)))
        u = uniform(stream(new[:, 1], lam.shape), np.float32)
        return new[:, 0], count + (total > -lam), total + lax.log(u)

    start = (keys, lax.full(lam.shape, -1, np.int32), lax.full_like(lam, 0))
    return lax.while_loop(lambda state: anywhere(state[2] > -lam), multiply, start)[1]


def _rejection(keys: Array, lam: Array, needed: Array) -> Array:
    """Counts where they are `needed`. A count of −∞ is one that is not yet accepted.

    Before 0.12, JAX attempts all of a key's counts until each has been accepted, and keeps the
    last acceptance. So the counts that are not needed matter too, and take JAX's mean of 10⁵.
    """
    lam = where(needed, lam, np.float32(1e5))
    log_lam = lax.log(lam)
    b = 0.931 + 2.53 * lax.sqrt(lam)
    a = -0.059 + 0.02483 * b
    inverse_alpha = 1.1239 + 1.1328 / (b - 3.4)
    v_r = 0.9277 - 3.6224 / (b - 2)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        keys, before = state
        new = stored(stream(keys, (keys.size, 3)))
        u = stored(uniform(stream(new[:, 1], lam.shape), np.float32)) - 0.5
        v = stored(uniform(stream(new[:, 2], lam.shape), np.float32))
        margin = 0.5 - abs(u)
        k = lax.floor((2 * a / margin + b) * u + lam + 0.43)
        s = lax.log(v * inverse_alpha / (a / (margin * margin) + b))
        t = -lam + k * log_lam - _log_factorial(k)
        rejected = (k < 0) | ((margin < 0.013) & (v > margin))
        accepted = ((margin >= 0.07) & (v <= v_r)) | (~rejected & (s <= t))
        open_ = before == -np.inf
        if not _FROM_0_12:
            open_ = spread(lax.reduce_or(open_, [1]), lam.shape)
        return new[:, 0], where(accepted & open_, k, before)

    start = lax.full_like(lam, -np.inf)
    if _FROM_0_12:
        start = where(needed, start, np.float32(0))
    return lax.while_loop(lambda state: anywhere(state[1] == -np.inf), attempt, (keys, start))[1]


def _log_factorial(k: Array) -> Array:
    """`lax.lgamma(k + 1)` for k ≥ 0, to the last bit, since its rounding decides acceptances.

    Before 0.12, JAX takes these steps, and also a sine for negative k, which is not vectorised.
    """
    if _FROM_0_12:
        return lax.lgamma(k + 1)
    z = (k + 1) - 1
    series: Any = 1.0
    for shift, coefficient in enumerate(_LANCZOS, 1):
        series += coefficient / (z + shift)
    log_t = lax.log1p(z / 7.5) + math.log(7.5)
    power = ((z + 0.5) - (z + 7.5) / log_t) * log_t
    return stored((power + math.log(2 * math.pi) / 2) + lax.log(series))
