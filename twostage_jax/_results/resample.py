"""Draw bootstrap samples of a fit's units, and refit them in compiled batches on all cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from twostage_jax._compile.batches import available_cores, chunk_size, safe_chunk
from twostage_jax._compile.compiled import call_compiled
from twostage_jax._core.resampling import refit
from twostage_jax._core.stage import StageInput
from twostage_jax._errors import SolveError, warn
from twostage_jax._results.bootstrap import failures
from twostage_jax._results.source import Source
from twostage_jax._solve.status import Status

_TRACE = 1e-8


def resample(
    source: Source, reported: Sequence[int], replicates: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The reported terms and the status of each replicate."""
    stages = [replace(s.input, start=s.solved.estimate.value) for s in source.stages]
    samples = [stages] if source.shared else [[stage] for stage in stages]
    draws = [_resampler(sample) for sample in samples]
    numbers = max(stage.size * stage.start.size for stage in stages)
    chunk = safe_chunk(chunk_size(numbers, most_on_cpu=32), max(s.start.size for s in stages))
    on_device = jax.device_put(stages)

    def batch(start: int) -> Any:
        factors = []
        for stream, (sample, draw) in enumerate(zip(samples, draws, strict=True)):
            generators = (np.random.default_rng([seed, stream, start + i]) for i in range(chunk))
            factors += [np.array([draw(rng) for rng in generators])] * len(sample)
        return jax.device_get(call_compiled(refit, on_device, factors))

    batches = [batch(0)]  # alone, so that it compiles once
    with ThreadPoolExecutor(available_cores()) as pool:
        batches += pool.map(batch, range(chunk, replicates, chunk))
    values, status = jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *batches)
    theta = values[0] if len(values) == 2 else np.zeros((replicates, 0))
    estimates = np.asarray(jax.vmap(source.terms)(values[-1], theta))[:, list(reported)]
    undefined = (status == 0) & ~np.isfinite(estimates).all(axis=1)
    status = np.where(undefined, Status.NON_FINITE, status).astype(np.int8)
    _report_failures(status)
    return np.where(status[:, None] == 0, estimates, np.nan), status


def _resampler(stages: Sequence[StageInput]) -> Callable[[np.random.Generator], np.ndarray]:
    """How often each row of one sample is drawn, over how often the sample holds it.

    Only units that some stage uses are drawn, as many as there are.
    """
    size, sampling = stages[0].size, stages[0].sampling
    used = np.any([np.ones(size) if s.mask is None else s.mask for s in stages], axis=0)
    unit = np.arange(size) if sampling.cluster is None else sampling.cluster
    units, position = np.unique(unit[used], return_inverse=True)
    count = len(units)
    # A cluster that is not drawn keeps a trace of weight, or its fixed effect would have no value.
    fixed_effects = sampling.cluster is not None and count <= max(s.start.size for s in stages)
    least = _TRACE if fixed_effects else 0

    def draw(rng: np.random.Generator) -> np.ndarray:
        if sampling.cluster is None and sampling.frequencies is not None:
            repeats = sampling.frequencies[used]
            drawn = rng.multinomial(int(repeats.sum()), repeats / repeats.sum()) / repeats
        else:
            drawn = np.bincount(rng.integers(count, size=count), minlength=count)
        factors = np.zeros(size)
        factors[used] = np.maximum(drawn[position], least)
        return factors

    return draw


def _report_failures(status: np.ndarray) -> None:
    counted = f"Of {len(status)} bootstrap replicates, {failures(status)}."
    cause = "Resamples may lack a rare category or separate the outcome: try a smaller model."
    if np.count_nonzero(status == 0) < 2:
        raise SolveError(f"{counted} {cause}")
    if status.any():
        warn(f"{counted} They are left out, which can make the intervals too short. {cause}")
