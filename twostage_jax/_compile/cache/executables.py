"""Get a program's executable from the folder, or else compile it and put it there."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from twostage_jax._compile.cache.entries import load, save
from twostage_jax._compile.cache.environment import is_unchanged
from twostage_jax._compile.cache.folder import cache_folder
from twostage_jax._compile.cache.keys import custom_calls, key_of_call, key_of_text
from twostage_jax._compile.tuning import Tuning, compiler_options


def executable(
    function: Callable[..., Any],
    structure: Any,
    types: Sequence[Any],
    tuning: Tuning,
    donated: tuple[int, ...],
    lower: Callable[[bool], Lowered],
) -> Compiled:
    """`lower(keep_unused)` lowers `function` on the leaves of `structure`, which have `types`."""
    on_one_host = jax.default_backend() == "cpu" and jax.process_count() == 1
    if not on_one_host or (folder := cache_folder()) is None:
        return lower(False).compile(compiler_options(tuning))
    signature = types, tuning, donated
    key = key_of_call(function, structure, signature)
    if key and (found := load(folder, key)):
        return found

    by_text = key is None
    lowered = lower(by_text)
    if (calls := custom_calls(lowered)) is None:
        return lowered.compile(compiler_options(tuning))
    if by_text:
        key = key_of_text(function.__name__, lowered, signature)
        if key and (found := load(folder, key, lowered.out_tree)):
            return found
    program = lowered.compile(compiler_options(tuning))
    # Tracing may have imported code, which must not be newer than the key says.
    if key and is_unchanged():
        save(folder, key, program, calls, with_tree=not by_text)
    return program
