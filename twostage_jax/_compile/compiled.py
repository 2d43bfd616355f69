"""`jax.jit` with a bounded cache, so that a long loop over new specs cannot fill memory."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from twostage_jax._compile.settings import own_settings
from twostage_jax._compile.tuning import Tuning, compiler_options

CAPACITY = 40
"""How many compiled programs are kept; the least recently used goes first.

On CPU each holds 400 to 1,000 memory mappings, and by default Linux allows a process 65,530.
"""

T = TypeVar("T")


@own_settings()
def call_compiled(function: Callable[..., T], *args: Any, tuning: Tuning = ()) -> T:
    """Call `jax.jit(function)` on pytrees of arrays. Under another `jit`, give no `tuning`."""
    leaves, structure = jax.tree.flatten(args)
    return _jitted(function, structure, tuple(map(jax.typeof, leaves)), tuning)(*leaves)


@functools.lru_cache(maxsize=CAPACITY)
def _jitted(
    function: Callable[..., T], structure: Any, types: Hashable, tuning: Tuning
) -> Callable[..., T]:
    # The structure holds whole jaxprs. Closing over it keeps it out of JAX's global caches, so
    # everything is freed when this entry is evicted.
    def flat(*leaves: jax.Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=compiler_options(tuning))
