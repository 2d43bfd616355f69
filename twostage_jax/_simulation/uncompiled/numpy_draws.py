"""`from_numpy`, and the generator that such a draw gets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twostage_jax._errors import SpecError
from twostage_jax._options import check_function


def from_numpy(draw: Callable[..., Any]) -> Callable[..., Any]:
    """A draw for `simulate` that is written with NumPy, SciPy or pandas. The fits stay compiled.

    Args:
        draw: `draw(rng, n, ...)` returns anything that `fit` takes as data, such as a DataFrame or
            a dict of arrays, with any number of rows. It must take all its random numbers from
            `rng`, a NumPy Generator that is seeded from the replicate's key. Further arguments are
            columns of the grid, as plain Python values.

    Returns:
        The same function, with a JAX key in place of `rng`.

    Examples:
        >>> import twostage_jax as ts
        >>> draw = ts.from_numpy(lambda rng, n, sd: rng.normal(0, sd, n))
        >>> study = ts.simulate(ts.Stage(lambda y, mean: y - mean, 0.0), draw,
        ...                     grid={"n": [100], "sd": [3]}, truth={"beta": 0}, progress=False)
        >>> study.summary()["model_se"].round(1).tolist()
        [0.3, 0.3]
    """
    check_function("The draw for from_numpy", draw)
    return draw if isinstance(draw, FromNumpy) else FromNumpy(draw)


class FromNumpy:
    """What `from_numpy` returns. `simulate` calls the function inside it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, key: Any, *args: Any, **values: Any) -> Any:
        if isinstance(key, jax.core.Tracer):
            raise SpecError(
                "A draw from ts.from_numpy cannot be called inside a JAX function. Wrap the "
                "outermost function in ts.from_numpy instead."
            )
        is_key = not isinstance(key, np.random.Generator)
        rng = generator(np.asarray(jax.random.key_data(key))) if is_key else key
        return self.function(rng, *args, **values)


def generator(words: np.ndarray) -> np.random.Generator:
    """The generator of a key, from its two 32-bit words."""
    return np.random.default_rng(words)
