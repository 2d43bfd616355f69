"""Logarithms and powers of float64 arrays."""

import math

import numpy as np
from jax import Array, lax

from twostage_jax._compile.faster.kernels import (
    TINY,
    from_bits,
    leading,
    patched,
    polynomial,
    stored,
    to_bits,
    where,
)

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_PLACES = np.int64(52)

# log 2 in two parts. The first has 32 digits, so its product with an exponent is exact.
_LOG_2 = float.fromhex("0x1.62e42feep-1")
_LOG_2_REST = float.fromhex("0x1.a39ef35793c76p-33")

# (log(1 + f) − f) / f², for 1 + f from √½ to √2: least squares of the relative error at
# Chebyshev nodes, in 60-digit arithmetic.
_LOG_FROM_SECOND = (
    -0.5, 0.3333333333333337, -0.24999999999999367, 0.1999999999997623, -0.16666666666828212,
    0.14285714290132226, -0.12499999986131628, 0.1111111073491877, -0.10000000410667598,
    0.09090926430940822, -0.08333338176329926, 0.07691844878263228, -0.07142245815704493,
    0.06673831015514743, -0.06266167373719382, 0.05823632358160713, -0.05352794920365509,
    0.05419162250747821, -0.062042636256612625, 0.056152304854013936, -0.024066693924170237,
)  # fmt: skip
_RECIPROCAL = [0.5 * (-0.5) ** k for k in range(7)]  # 1 / (2 + f), to 16 binary digits
_ATANH_FROM_FIFTH = [2 / k for k in range(5, 25, 2)]
_EXP_FROM_THIRD = [1 / math.factorial(k) for k in range(3, 15)]


def log(x: Array) -> Array:
    return stored(_with_limits(x, x, normal_log(x)))


def log1p(x: Array) -> Array:
    total = lax.add(x, 1.0)
    exponent, mantissa = _split(total)
    # (1 + x) / 2ᵏ − 1, without the rounding of 1 + x.
    scale = from_bits(lax.shift_left(lax.sub(np.int64(1023), exponent), _PLACES))
    excess = lax.add(lax.mul(x, scale), lax.sub(scale, 1.0))
    excess = where(lax.lt(x, 2.0**53), excess, lax.sub(mantissa, 1.0))
    result = where(lax.lt(lax.abs(x), 2.0**-60), lax.add(x, x) * 0.5, _log(exponent, excess))
    return stored(_with_limits(total, x, result))


def normal_log(x: Array) -> Array:
    """The logarithm where `x` is positive, finite and not subnormal."""
    exponent, mantissa = _split(x)
    return _log(exponent, lax.sub(mantissa, 1.0))


def power(x: Array, y: Array) -> Array:
    result = normal_power(x, y)
    usual = (x >= TINY) & (x < np.inf) & (result > 0.0) & (result < np.inf)
    return patched(where(usual, result, np.nan), lax.pow, x, y)


def normal_power(x: Array, y: Array) -> Array:
    """xʸ where `x` is positive, finite and not subnormal. Out of that range it is 0 or infinity.

    The error before the last rounding is far below one ulp, so a power such as 10² is exact.
    """
    high, low = _long_log(x)
    short = leading(y, 26)
    result = _long_exp(short * high, (y - short) * high + y * low)
    rough = y * high
    return where(rough < -708.396, 0.0, where(rough > 709.782, np.inf, result))


def _split(x: Array) -> tuple[Array, Array]:
    """The k and m of x = 2ᵏ m, with m from √½ to √2."""
    bits = to_bits(x)
    exponent = lax.shift_right_arithmetic(lax.sub(bits, _ROOT_HALF), _PLACES)
    return exponent, from_bits(lax.sub(bits, lax.shift_left(exponent, _PLACES)))


def _as_float(exponent: Array) -> Array:
    # Only AVX-512 converts vectors of 64-bit integers.
    return lax.convert_element_type(lax.convert_element_type(exponent, np.int32), np.float64)


def _log(exponent: Array, f: Array) -> Array:
    """k log 2 + log(1 + f)."""
    k = _as_float(exponent)
    rest = lax.mul(lax.mul(f, f), polynomial(f, _LOG_FROM_SECOND))
    return lax.add(lax.mul(k, _LOG_2), lax.add(f, lax.add(rest, lax.mul(k, _LOG_2_REST))))


def _with_limits(argument: Array, x: Array, result: Array) -> Array:
    """A logarithm's values where its argument is not positive, or `x` is infinite or NaN."""
    low = where(lax.gt(argument, -TINY), -np.inf, np.nan)
    return where(lax.lt(argument, TINY), low, where(lax.lt(x, np.inf), result, x))


def _long_log(x: Array) -> tuple[Array, Array]:
    """log x to about 64 binary digits, as a sum whose first part has 26."""
    exponent, mantissa = _split(x)
    k, f = _as_float(exponent), mantissa - 1.0
    # log(1 + f) = 2 atanh(s) + 2 atanh(rest), where s is so short that its cube is exact.
    reciprocal = polynomial(f, _RECIPROCAL)
    s, short = leading(f * reciprocal, 17), leading(f, 26)
    square = s * s
    cube = square * s
    gap = ((f - (s + s)) - s * short) - s * (f - short)
    rest, rough = gap / ((mantissa + 1.0) - s * f), gap * reciprocal * (1.0 + square)
    third = leading(cube * (2 / 3), 26)
    small = ((cube + cube) - 3.0 * third) * (1 / 3) + rest * (2.0 + rough * rough * (2 / 3))
    small += cube * square * polynomial(square, _ATANH_FROM_FIFTH) + k * _LOG_2_REST
    whole = k * _LOG_2 + (s + s)
    high = leading(whole + third + small, 26)
    return high, ((whole - high) + third) + small


def _long_exp(high: Array, low: Array) -> Array:
    """exp(high + low), for a small `low` and a result that is finite and not subnormal."""
    k = lax.floor(high * (1 / math.log(2)) + 0.5)
    high, low = high - k * _LOG_2, low - k * _LOG_2_REST
    # With r a multiple of 2⁻²⁵, 1 + r + r²/2 is exact.
    r = lax.floor((high + low) * 2.0**25 + 0.5) * 2.0**-25
    rest = (high - r) + low
    first = 1.0 + r * (1.0 + 0.5 * r)
    second = r * r * r * polynomial(r, _EXP_FROM_THIRD)
    mantissa = first + (second + (first + second) * (rest + 0.5 * rest * rest))
    exponent = lax.convert_element_type(lax.convert_element_type(k, np.int32), np.int64)
    return from_bits(to_bits(mantissa) + lax.shift_left(exponent, _PLACES))
