"""The error function, its complement and its inverse, on float64 arrays.

Each table is a least-squares fit of the relative error at nodes that crowd towards the ends of
its range, in 60-digit arithmetic. Ratios are linearised and reweighted (Sanathanan and Koerner's
iteration). Their coefficients are positive, so nothing cancels.
"""

import numpy as np
from jax import Array, lax

from twostage_jax._compile.faster.kernels import polynomial, signed_like, stored, where
from twostage_jax._compile.faster.logarithms import normal_log

# erf(x) / x in x², for |x| ≤ 0.75.
_ERF = (
    1.1283791670955126, -0.37612638903183715, 0.11283791670952462, -0.02686617064439815,
    0.005223977615072753, -0.0008548326165829798, 0.00012055288646376664, -1.492417338581493e-05,
    1.6430339359500639e-06, -1.5937193339560563e-07, 1.14623183758187e-08,
)  # fmt: skip

# erfc(x) exp(x²), for x from 0 to 27.
_TAIL_ABOVE = (
    1.0, 2.339881786668438, 2.714304593272919, 2.016874626204741, 1.0531520518737363,
    0.40196359964983647, 0.1134150732925617, 0.023387326891266682, 0.0033860091419000695,
    0.0003129789970449417, 1.4197376633069028e-05,
)  # fmt: skip
_TAIL_BELOW = (
    1.0, 3.468260953763951, 5.627817999550963, 5.651179037403153, 3.9110156851713405,
    1.9642055425391403, 0.7329110409154128, 0.204011173676852, 0.0417303280284704,
    0.006014127040130819, 0.0005547408285658475, 2.5164194886033108e-05,
)  # fmt: skip

# erf_inv(x) / x in w = −log(1 − x²), for w from 0 to 36.1, which covers every float below 1.
_INVERSE_ABOVE = (
    0.886226925452758, 0.46152251489393287, 0.15694752327322944, 0.03784824899325302,
    0.007138185000674654, 0.0010745199132391546, 0.0001318118834382063, 1.3287941250695871e-05,
    1.1042554524048304e-06, 7.598437159252702e-08, 4.344999432317565e-09, 2.0332966697472835e-10,
    7.0766798639755985e-12, 2.403506534254967e-13, 2.3979742141588023e-15, 4.116628484604618e-18,
)  # fmt: skip
_INVERSE_BELOW = (
    1.0, 0.25897300315269245, 0.09626530495723228, 0.016764912070237118, 0.0032378467024546105,
    0.00038478757651293276, 4.7982876618195537e-05, 3.860088677790201e-06, 3.286124848919309e-07,
    1.8083011223611186e-08, 1.0665691305950585e-09, 3.7123370306448565e-11, 1.4740200512672422e-12,
    2.916160318836666e-14, 1.2963396320368454e-16, 5.853392829973057e-20,
)  # fmt: skip


def erf(x: Array) -> Array:
    size = lax.abs(x)
    near = lax.mul(x, polynomial(lax.mul(x, x), _ERF))
    return where(lax.lt(size, 0.75), near, signed_like(x, lax.sub(1.0, _tail(size))))


def erfc(x: Array) -> Array:
    tail = _tail(lax.abs(x))
    return where(lax.lt(x, 0.0), lax.sub(2.0, tail), tail)


def _tail(size: Array) -> Array:
    """erfc of a number that is not negative.

    The normal distribution function takes erf(x) and erfc(|x|), and XLA merges their tails.
    """
    x = where(lax.gt(size, 27.0), 27.0, size)
    above = lax.mul(lax.exp(lax.neg(lax.mul(x, x))), polynomial(x, _TAIL_ABOVE))
    return stored(lax.div(above, polynomial(x, _TAIL_BELOW)))


def scaled_tail(x: Array) -> tuple[Array, Array]:
    """The numerator and denominator of erfc(x) exp(x²). Beyond 27, the error is below 3e-13."""
    return polynomial(x, _TAIL_ABOVE), polynomial(x, _TAIL_BELOW)


def erf_inv(x: Array) -> Array:
    w = lax.neg(normal_log(lax.mul(lax.sub(1.0, x), lax.add(1.0, x))))
    size = lax.abs(x)
    inside = lax.lt(size, 1.0)
    w = where(inside, w, 0.0)
    above = where(inside, polynomial(w, _INVERSE_ABOVE), where(lax.eq(size, 1.0), np.inf, np.nan))
    return stored(lax.div(lax.mul(x, above), polynomial(w, _INVERSE_BELOW)))
