"""Rejection sampling of an array that retries only the draws that were rejected.

Retrying the whole array until its last draw is accepted would cost about five proposals a draw.
Here the draws stand in queues, and each round proposes for the head of every queue.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from twostage_jax.random._bits import random_bits

_LONGEST_QUEUE = 16
_FEWEST_QUEUES = 128  # with fewer, a round's fixed cost outweighs its work
_MOST_ROUNDS = 1000
_KEY_STEP = np.uint32(0x9E3779B9)  # odd, so that its multiples all differ

_State = tuple[Array, Array, Array]


def by_rejection(
    key: Array,
    propose: Callable[..., tuple[Array, Array]],
    words: int,
    parameters: Sequence[Array],
    wanted: Array,
) -> Array:
    """The first accepted value in each place, or NaN where it is not `wanted`.

    `propose(uniforms, *parameters)` gives values and whether to accept them, from two uniforms for
    each of the `words`. The parameters broadcast to the shape of `wanted`.
    """
    size = wanted.size
    length = max(1, min(_LONGEST_QUEUE, size // _FEWEST_QUEUES))
    queues = -(-size // length)
    places = np.arange(length, dtype=np.int32)[:, None]
    padded = jnp.pad(wanted.ravel(), (0, length * queues - size)).reshape(length, queues)

    def for_heads(parameter: Array, index: Array) -> Array:
        if parameter.size == 1:
            return parameter.reshape(())
        return jnp.take(jnp.broadcast_to(parameter, wanted.shape).ravel(), index, mode="clip")

    def attempt(state: _State) -> _State:
        values, waiting, rounds = state  # `waiting` has a bit for each place in a queue
        head = 31 - lax.clz(waiting)
        index = head * queues + lax.iota(jnp.int32, queues)
        own = [for_heads(each, index) for each in parameters]
        bits = random_bits(_round_key(key, rounds), words * queues).reshape(words, queues)
        value, accepted = propose([u for word in bits for u in _halves(word)], *own)
        # XLA stores a quotient. It would compute a `where` again for each place in the queue.
        proposed = value / jnp.where(accepted, 1.0, jnp.nan)
        served = (waiting != 0) & ~jnp.isnan(proposed)
        waiting = jnp.where(served, waiting - (1 << head), waiting)
        return jnp.where(places == head, proposed, values), waiting, rounds + 1

    def unfinished(state: _State) -> Array:
        ones = (state[1] != 0).astype(jnp.float32)  # `any` would compile as several kernels
        return (ones @ ones > 0) & (state[2] < _MOST_ROUNDS)

    waiting = jnp.where(padded, 1 << places, 0).sum(axis=0, dtype=jnp.int32)
    initial = (jnp.full(padded.shape, jnp.nan), waiting, jnp.uint32(1))
    return lax.while_loop(unfinished, attempt, initial)[0].ravel()[:size].reshape(wanted.shape)


def _halves(word: Array) -> list[Array]:
    return [(half.astype(jnp.uint32).astype(float) + 0.5) * 2.0**-32 for half in (word >> 32, word)]


def _round_key(key: Array, number: Array) -> Array:
    """A key for one round. Any two threefry keys are independent, and `fold_in` compiles slowly."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.fold_in(key, number)
    words = jax.random.key_data(key) + number * _KEY_STEP
    return jax.random.wrap_key_data(words, impl="threefry2x32")
