"""Which equations have a substitute. Whatever is not known to be equivalent is left to JAX."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from twostage_jax._compile.faster import gamma, poisson, threefry
from twostage_jax._compile.faster.elementwise import ELEMENTWISE, SLOW
from twostage_jax._compile.traced import fingerprint

SAME_BITS = (0, 10) <= jax.__version_info__ < (0, 13)
"""True if the installed JAX is known to make bits as `threefry` does."""

SAME_SAMPLERS = jax.__version__ in ("0.10.1", "0.12.1")
"""True if `gamma` and `poisson` have been tested against the installed JAX, which may change a
sampler in any release."""

_BITS: dict[str, Callable[..., Array]] = {
    "random_bits": threefry.random_bits,
    "random_split": threefry.random_split,
    "random_fold_in": threefry.random_fold_in,
}

# The parameters that a substitute reads, or whose effect it finds in the result's shape and type.
_UNDERSTOOD = {"shape", "bit_width", "dtype", "log_space"}


def samplers_apply() -> bool:
    """True if JAX's samplers, as now configured, use bits as `gamma` and `poisson` do."""
    return (
        SAME_SAMPLERS
        and getattr(jax.config, "jax_legacy_random_uniform", True)
        and getattr(jax.config, "jax_random_normal_mode", "low") == "low"
    )


def substitute_for(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """The function that `substitute_p` should call in place of this equation, if there is one."""
    name = eqn.primitive.name
    if name == "jit":
        return poisson.poisson if _is_poisson(eqn) else None
    if name in SLOW:
        return ELEMENTWISE[name].lowered if _is_plain(eqn) and _is_slow(eqn) else None
    if name not in (*_BITS, "random_gamma", "random_poisson"):
        return None
    if not (_is_plain(eqn) and _has_usual_key(eqn)):
        return None
    if name in _BITS:
        return _BITS[name]
    if name == "random_poisson":
        return poisson.poisson if samplers_apply() and _has_wide_counts(eqn) else None
    if not samplers_apply() or _result(eqn).dtype != np.float64:
        return None
    return gamma.log_gamma if eqn.params["log_space"] else gamma.gamma


def _result(eqn: JaxprEqn) -> Any:
    return eqn.outvars[0].aval


def _is_plain(eqn: JaxprEqn) -> bool:
    """True if it has one result, of a fixed size and on no mesh, and asks for nothing special."""
    options = {k: v for k, v in eqn.params.items() if k not in _UNDERSTOOD and v is not None}
    return options in ({}, {"num_streams": 1}) and _has_plain_result(eqn)


def _has_plain_result(eqn: JaxprEqn) -> bool:
    if len(eqn.outvars) != 1 or not hasattr(result := _result(eqn), "sharding"):
        return False
    fixed = all(isinstance(length, int) for length in result.shape)
    return fixed and 0 < math.prod(result.shape) < 2**32 and result.sharding.mesh.empty


def _is_slow(eqn: JaxprEqn) -> bool:
    if any(getattr(var.aval, "dtype", None) != np.float64 for var in eqn.invars):
        return False
    # XLA turns some constant powers into products, and whole powers often have negative bases.
    last = eqn.invars[-1]
    constant_power = eqn.primitive.name == "pow" and isinstance(last, Literal)
    return not (constant_power and np.all(np.isin(last.val, np.arange(-8, 9))))


def _has_usual_key(eqn: JaxprEqn) -> bool:
    with eqn.ctx.manager:
        partitionable = getattr(jax.config, "jax_threefry_partitionable", False)
    dtype = getattr(eqn.invars[0].aval, "dtype", None)
    return SAME_BITS and partitionable and dtype == jax.random.key_dtype("threefry2x32")


def _has_wide_counts(eqn: JaxprEqn) -> bool:
    return _result(eqn).dtype in (np.int32, np.int64)  # a narrow type caps JAX's attempts


def _is_poisson(eqn: JaxprEqn) -> bool:
    """True if it calls the very function that JAX 0.10 traces for `jax.random.poisson`."""
    if eqn.params["name"] != "_poisson" or len(eqn.invars) != 2 or jax.__version_info__ >= (0, 11):
        return False
    if not (samplers_apply() and _has_plain_result(eqn) and _has_usual_key(eqn)):
        return False
    key, lam = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars)
    if key.shape or lam.dtype != np.float32 or not _has_wide_counts(eqn):
        return False
    with eqn.ctx.manager:
        own = jax.make_jaxpr(lambda *a: jax.random.poisson(*a, dtype=_result(eqn).dtype))(key, lam)
    theirs, ours = eqn.params["jaxpr"], own.eqns[-1].params["jaxpr"]
    return theirs is ours or fingerprint(theirs) == fingerprint(ours)
