"""The sample of a JAX draw as NumPy arrays, in the structure and types that the draw gave it."""

from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import numpy as np

from twostage_jax._compile.compiled import compiled
from twostage_jax._compile.indices import with_index_check
from twostage_jax._compile.settings import own_settings
from twostage_jax._compile.traced import Traced
from twostage_jax._simulation.draws import Draw, example_inputs, trace_draws, traced_columns
from twostage_jax._simulation.grid import Cell, identity
from twostage_jax._simulation.keys import as_keys


class Misindexed(Exception):
    """A draw has read past the end of an array."""


def as_python_draw(
    draw: Draw, cell: Cell, traced: Collection[str], memo: dict[Hashable, Any]
) -> Callable[[np.ndarray], Any]:
    """The compiled draw as a function of its key's words."""
    reads = traced_columns([draw], traced)
    key = draw.sample, reads, identity(cell, [c for c in draw.depends_on if c not in reads])
    if key not in memo:
        memo[key] = _traced(draw, cell, reads)
    function, leaves, structure = memo[key]
    values = np.array([cell[name] for name in reads], float)
    program = compiled(draw_one, function, np.zeros(2, np.uint32), values)
    captured = jax.device_put(jax.tree.leaves(function))

    def sample(words: np.ndarray) -> Any:
        with own_settings():
            arrays, misindexed = program(*captured, words, values)
        if misindexed:
            raise Misindexed
        drawn = map(np.asarray, arrays)
        return jax.tree.unflatten(structure, [next(drawn) if x is None else x for x in leaves])

    return sample


def draw_one(function: Traced, words: jax.Array, values: jax.Array) -> Any:
    return function([as_keys(words)], *values)


def _traced(draw: Draw, cell: Cell, reads: tuple[str, ...]) -> tuple[Traced, list[Any], Any]:
    """The trace, and the sample's leaves and structure. A leaf that the trace gives is None."""
    returned = []

    def recording(key: jax.Array, **values: Any) -> Any:
        returned.append(draw.function(key, **values))
        return returned[-1]

    def arrays(*_: Any) -> list[jax.Array]:
        return [leaf for leaf in jax.tree.leaves(returned[0]) if isinstance(leaf, jax.Array)]

    function = trace_draws([draw._replace(function=recording)], cell, reads, 1, arrays, {})[0]
    leaves, structure = jax.tree.flatten(returned[0])
    leaves = [None if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
    return with_index_check(function, *example_inputs(1, 0, reads)), leaves, structure
