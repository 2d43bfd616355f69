"""The table of substitutes for elementwise primitives."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from twostage_jax._compile.faster import error_function, gamma_function, logarithms, trigonometry
from twostage_jax._compile.faster.kernels import spread
from twostage_jax._compile.faster.primitive import substitute_p


@dataclass(frozen=True)
class Elementwise:
    """A faster form of the function of `lax` with this name."""

    name: str
    faster: Callable[..., Array] = field(repr=False)

    def __call__(self, *args: Array) -> Array:
        arrays = jnp.broadcast_arrays(*args)
        if any(array.dtype != np.float64 for array in arrays):
            raise TypeError(f"The substitute for {self.name} takes only float64 arrays.")
        result = ShapedArray(arrays[0].shape, np.dtype(np.float64))
        return substitute_p.bind(*arrays, function=self.lowered, result=result)

    def lowered(self, result: ShapedArray, *args: Array) -> Array:
        if not result.shape:  # JAX's own compiles sooner, and XLA can fold it if it is constant
            return getattr(lax, self.name)(*args)
        return self.faster(*(spread(x, result.shape) for x in args))


_FORMS: dict[str, Callable[..., Array]] = {
    "log": logarithms.log,
    "log1p": logarithms.log1p,
    "pow": logarithms.power,
    "erf": error_function.erf,
    "erfc": error_function.erfc,
    "erf_inv": error_function.erf_inv,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "lgamma": gamma_function.lgamma,
    "digamma": gamma_function.digamma,
}

ELEMENTWISE = {name: Elementwise(name, faster) for name, faster in _FORMS.items()}
"""Functions of float64 arrays, by the name of the primitive. They cannot be differentiated."""

_FAST_FROM_0_12 = {"log", "log1p", "erfc", "sin", "cos", "lgamma"}

SLOW = frozenset(ELEMENTWISE) - (_FAST_FROM_0_12 if jax.__version_info__ >= (0, 12) else set())
"""The primitives that are worth replacing in the installed release of JAX."""
