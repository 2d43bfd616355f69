"""Samplers for draw functions, several times faster on a CPU than those of `jax.random`.

They take the same keys. Each uniform has 32 random bits, so the last 10⁻¹⁰ of a tail is never
drawn. `log`, `sin` and `cos` are for transforming draws, where JAX's are not vectorised.
"""

from twostage_jax.random._choices import categorical, resample
from twostage_jax.random._counts import binomial, poisson
from twostage_jax.random._elementary import cos, log, sin
from twostage_jax.random._ratios import beta, t
from twostage_jax.random._samplers import bernoulli, erlang, exponential, gamma, normal, uniform

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cos",
    "erlang",
    "exponential",
    "gamma",
    "log",
    "normal",
    "poisson",
    "resample",
    "sin",
    "t",
    "uniform",
]
