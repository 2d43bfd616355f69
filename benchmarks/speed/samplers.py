"""`ts.random` against `jax.random` on one core, compiled as in a simulation."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report

pin_to_one_core()

# ruff: noqa: E402
from collections.abc import Callable
from typing import Any

import jax

import twostage_jax as ts
from twostage_jax._compile.tuning import MANY_SMALL_FITS, compiler_options

SIZE = 10_000
CALLS = {
    "uniform": ("uniform", ()),
    "normal": ("normal", ()),
    "exponential": ("exponential", ()),
    "bernoulli": ("bernoulli", (0.3,)),
    "erlang(5)": ("erlang", (5,)),
    "gamma(2.5)": ("gamma", (2.5,)),
}


def compiled(module: Any, name: str, parameters: tuple[float, ...]) -> Callable[[int], Any]:
    def draw(index: jax.Array, _: jax.Array) -> jax.Array:
        return getattr(module, name, jax.random.gamma)(jax.random.key(index), *parameters, (SIZE,))

    def many(draws: jax.Array) -> jax.Array:
        blank = jax.numpy.zeros_like(jax.eval_shape(draw, draws, draws))
        return jax.lax.fori_loop(0, draws // SIZE, draw, blank)

    program = jax.jit(many, compiler_options=compiler_options(MANY_SMALL_FITS))
    program(0)
    return lambda draws: program(draws).block_until_ready()


def main() -> None:
    rows = {}
    for label, call in CALLS.items():
        draws = SIZE * (20 if "(" in label else 500)
        modules = {"ts.random": ts.random, "jax.random": jax.random}
        seconds = interleaved({name: (compiled(m, *call), draws) for name, m in modules.items()})
        rows[label] = {f"{name} (ns)": 1e9 * value for name, value in seconds.items()}
        rows[label]["x jax.random"] = seconds["jax.random"] / seconds["ts.random"]
    report("One draw", rows)


if __name__ == "__main__":
    main()
