"""`ts.random` against `jax.random` and NumPy on one core, compiled as in a simulation."""

from benchmarks.speed.timing import interleaved, pin_to_one_core, report

pin_to_one_core()

# ruff: noqa: E402
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import twostage_jax as ts
from twostage_jax._compile.tuning import MANY_SMALL_FITS, compiler_options

SIZE = 10_000
RNG = np.random.default_rng(0)


class Call(NamedTuple):
    """`draw(module, key, *parameters)` and `numpy(*parameters)`. The parameters are traced."""

    draw: Callable[..., jax.Array]
    numpy: Callable[..., np.ndarray]
    parameters: tuple[np.ndarray, ...] = ()
    repeats: int = 20


def plain(name: str, numpy: Callable[..., np.ndarray], *numbers: float, repeats: int = 500) -> Call:
    def draw(module: Any, key: jax.Array) -> jax.Array:
        return getattr(module, name, jax.random.gamma)(key, *numbers, (SIZE,))

    return Call(draw, lambda: numpy(*numbers, SIZE), repeats=repeats)


def by_row(name: str, numpy: Callable[..., np.ndarray], *parameters: np.ndarray) -> Call:
    def draw(module: Any, key: jax.Array, *traced: jax.Array) -> jax.Array:
        return getattr(module, name)(key, *traced, shape=(SIZE,))

    return Call(draw, numpy, parameters)


def between(low: float, high: float) -> np.ndarray:
    return RNG.permutation(np.geomspace(low, high, SIZE))


def numpy_categorical(logits: np.ndarray) -> np.ndarray:
    sums = np.exp(logits).cumsum(axis=1)
    return (sums <= RNG.random((SIZE, 1)) * sums[:, -1:]).sum(axis=1)


def resample(p: np.ndarray | None) -> Call:
    def draw(module: Any, key: jax.Array, column: jax.Array) -> jax.Array:
        if module is ts.random:
            return module.resample(key, column, SIZE, p=p)
        return module.choice(key, column, (SIZE,), p=p)

    return Call(draw, lambda column: RNG.choice(column, SIZE, p=p), (between(1, 2),), 100)


CHANCES = between(0.1, 0.9)
CALLS = {
    "uniform": plain("uniform", RNG.random),
    "normal": plain("normal", RNG.standard_normal),
    "exponential": plain("exponential", RNG.standard_exponential),
    "bernoulli": plain("bernoulli", lambda p, size: RNG.random(size) < p, 0.3),
    "erlang(5)": plain("erlang", RNG.standard_gamma, 5, repeats=20),
    "gamma(2.5)": plain("gamma", RNG.standard_gamma, 2.5, repeats=20),
    "beta(0.5 to 5)": by_row("beta", RNG.beta, between(0.5, 5), between(0.5, 5)),
    "t(3 to 30)": by_row("t", RNG.standard_t, between(3, 30)),
    "poisson(0.2 to 15)": by_row("poisson", RNG.poisson, between(0.2, 15)),
    "poisson(10 to 50)": by_row("poisson", RNG.poisson, between(10, 50)),
    "poisson(50 to 1000)": by_row("poisson", RNG.poisson, between(50, 1000)),
    "binomial(20)": by_row("binomial", RNG.binomial, np.array(20), CHANCES),
    "binomial(1000)": by_row("binomial", RNG.binomial, np.array(1000), CHANCES),
    "categorical(4)": by_row("categorical", numpy_categorical, RNG.normal(size=(SIZE, 4))),
    "resample": resample(None),
    "resample(p)": resample(CHANCES / CHANCES.sum()),
}


def compiled(module: Any, call: Call) -> tuple[Callable[[int], Any], float]:
    """A function that makes a number of draws, and the CPU seconds of its first call."""

    def many(draws: jax.Array, *parameters: jax.Array) -> jax.Array:
        def draw(index: jax.Array, _: jax.Array) -> jax.Array:
            return call.draw(module, jax.random.key(index), *parameters)

        blank = jax.numpy.zeros_like(jax.eval_shape(draw, draws, draws))
        return jax.lax.fori_loop(0, draws // SIZE, draw, blank)

    program = jax.jit(many, compiler_options=compiler_options(MANY_SMALL_FITS))
    start = time.process_time()
    program(0, *call.parameters)
    seconds = time.process_time() - start
    return lambda draws: program(draws, *call.parameters).block_until_ready(), seconds


def with_numpy(call: Call) -> Callable[[int], None]:
    def many(draws: int) -> None:
        for _ in range(draws // SIZE):
            call.numpy(*call.parameters)

    return many


def main() -> None:
    rows = {}
    for label, call in CALLS.items():
        (ours, our_start), (jaxs, jax_start) = (compiled(m, call) for m in (ts.random, jax.random))
        runs = {"ts.random": ours, "jax.random": jaxs, "NumPy": with_numpy(call)}
        seconds = interleaved({name: (run, SIZE * call.repeats) for name, run in runs.items()})
        row = {f"{name} (ns)": 1e9 * value for name, value in seconds.items()}
        row |= {f"x {name}": seconds[name] / seconds["ts.random"] for name in list(runs)[1:]}
        rows[label] = row | {"compile (s)": our_start, "JAX's (s)": jax_start}
    report("One draw", rows)


if __name__ == "__main__":
    main()
