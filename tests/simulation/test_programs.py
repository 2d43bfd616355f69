"""The causes of speed: few programs, shared work, and chunks that suit the device."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from benchmarks.designs import DESIGNS
from benchmarks.speed.plain.cases import CASES
from tests.simulation.means import GRID, RESULTS, by_hand, documented_keys, draw, simulate
from twostage_jax._compile import batches, compiled
from twostage_jax._compile.analysis import nested_equations
from twostage_jax._compile.hoisting import hoist
from twostage_jax._core import padding
from twostage_jax._simulation import calls, program, running, schedule, staging, sweep
from twostage_jax._simulation.resources import working_memory
from twostage_jax._solve.restarts import find_root, quick_root


class Planned(Exception):
    pass


@pytest.fixture
def jobs_of(monkeypatch):
    """The jobs of a call of `simulate`, which is stopped before it runs them."""

    def stop(runner, jobs, *rest):
        raise Planned(list(jobs.values()))

    def jobs(run):
        monkeypatch.setattr(running, "_run", stop)
        with pytest.raises(Planned) as planned:
            run()
        return planned.value.args[0]

    return jobs


def arguments_of(part, program, monkeypatch, *search):
    """The function that `part` would compile, and its arguments."""
    monkeypatch.setattr(calls, "compiled", lambda function, *arguments, **_: (function, arguments))
    return part(program, *search)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (batches, padding, program, staging, sweep):
        monkeypatch.setattr(module, "device_memory", lambda: 2**34)


def test_results_do_not_depend_on_batches(monkeypatch):
    grid = GRID | {"effect": [0.0, 1.0, 2.0], "shift": [0.0, 1.0]}
    expected = simulate(grid=grid).replicates
    monkeypatch.setattr(program, "slot_count", lambda chunk, width: 2)  # fewer than the cells
    found = simulate(lambda key, n, effect: draw(key, n, effect), grid=grid).replicates
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def test_an_accelerators_form_of_the_programs_gives_the_same_results(request, monkeypatch):
    grid = GRID | {"effect": [0.0, 1.0], "shift": [0.0, 1.0]}
    expected = simulate(grid=grid).replicates
    request.getfixturevalue("as_on_a_gpu")
    monkeypatch.setattr(program, "chunk_size", lambda numbers: 8)
    found = simulate(lambda key, n, effect: draw(key, n, effect), grid=grid).replicates
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def test_chunks_shrink_as_samples_grow_and_follow_an_accelerators_memory(monkeypatch):
    assert [batches.chunk_size(32 * rows) for rows in (100, 800, 10_000)] == [8, 4, 1]
    for memory, expected in ((2**33, [4096, 256]), (2**31, [4096, 64])):
        monkeypatch.setattr(batches, "device_memory", lambda memory=memory: memory)
        assert [batches.chunk_size(32 * rows) for rows in (100, 10_000)] == expected


def test_new_numbers_seeds_and_closures_do_not_recompile(compiles):
    simulate()
    compiles.clear()
    grid = GRID | {"effect": [1.0, 2.0], "shift": [3.0]}
    simulate(lambda key, n, effect: draw(key, n, effect), grid=grid, seed=5, replicates=7)
    assert compiles == []


def test_a_grid_compiles_a_draw_per_size_and_shares_first_stages_and_draws(compiles, fitted):
    compiled._jitted.cache_clear()
    simulate(grid=GRID | {"n": [11, 12], "n_first": [13, 14], "effect": [0.0, 1.0]}, workers=2)
    assert (compiles.count("jit(draw_batch)"), compiles.count("jit(run_batch)")) == (4, 2)
    first = [cells * count for rows, cells, count in fitted if rows > 12]
    assert sum(first) == 2 * 100
    assert {cells for rows, cells, _ in fitted if rows <= 12} == {2}


def test_programs_run_in_windows_that_fit_the_cache(monkeypatch, fitted):
    grid = GRID | {"n": [11, 12], "n_first": [13, 14], "shift": [0.0, 1.0]}
    expected = simulate(grid=grid).replicates
    monkeypatch.setattr(schedule, "LAST_PROGRAMS_AT_ONCE", 1)
    fitted.clear()
    found = simulate(grid=grid, workers=1).replicates
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert [rows for rows, _, _ in fitted if rows <= 12] == [11, 11, 12, 12]


def test_the_papers_scenarios_share_a_program_per_size(jobs_of):
    jobs = jobs_of(lambda: ts.studies.procova_simulation(n=[40, 60], n_first=[15, 30, 60]))
    programs = {call.program.key for job in jobs if not job.large for call in job.calls}
    assert len(programs) == 2 + 3


def test_what_the_key_alone_decides_is_hoisted():
    def function(key, scale):
        z = jnp.sin(jax.random.normal(key, (3,)))
        return z, jnp.exp(scale * z), jnp.ones(2), scale

    key = jax.random.key(0)
    split = hoist(jax.make_jaxpr(function)(key, 2.0).jaxpr, 0, range(4))
    names = {eqn.primitive.name for eqn in nested_equations(split.late.eqns)}
    assert names.isdisjoint({"sin", "random_bits"})
    early = jax.core.eval_jaxpr(split.early, (), key)
    both = early + jax.core.eval_jaxpr(split.late, (), key, 2.0, *early)
    for source, expected in zip(split.sources, function(key, 2.0), strict=True):
        np.testing.assert_array_equal(both[source], expected)


def test_a_draw_whose_keys_meet_the_grids_numbers():
    def mixed(key, n, effect):
        one, two = jax.random.split(key)
        return {"y": ts.random.gamma(one, effect, n) + jax.random.normal(two, (n,))}

    table = simulate(mixed, grid=GRID | {"effect": [2, 3]}, replicates=9).replicates
    for _, row in table.iloc[[0, 17]].iterrows():
        y = mixed(documented_keys(0, row["replicate"])[0], 20, row["effect"])["y"]
        assert row["se_fix"] == pytest.approx(float(y.std()) / 20**0.5, rel=1e-10)


def test_replicates_too_hard_for_the_quick_solver_get_the_full_one(compiles):
    """From a start of zero, Newton's step overshoots a huge log mean by more than it halves."""
    spec = ts.TwoStage(lambda y, t: y - jnp.exp(t), lambda y, b, t: y - t - b, 0.0, 0.0)

    def positive(key, n, shift):
        y = 1 + 0.1 * jax.random.normal(key, (n,))
        return jnp.where(y[0] > 1, shift * y, y)

    def run(shifts):
        grid = {"n": [20], "n_first": [40], "shift": shifts}
        draws = (lambda key, n: jax.random.normal(key, (n,))), positive
        return simulate(*draws, spec, grid=grid, truth={"beta": 0}, replicates=30).replicates

    compiled._jitted.cache_clear()
    easy = run([1.0])
    assert compiles.count("jit(run_batch)") == 2
    run([1.0, 500.0])  # halving is enough for this
    assert compiles.count("jit(run_batch)") == 2
    both = run([1.0, 1e12])
    assert compiles.count("jit(run_batch)") == 3
    pd.testing.assert_frame_equal(both[:30], easy, check_exact=True)
    for _, row in both[30:].iterrows():
        key, first_key = documented_keys(0, row["replicate"])
        expected = jax.random.normal(key, (20,)).mean() - np.log(
            positive(first_key, 40, 1e12).mean()
        )
        assert row["estimate"] == pytest.approx(float(expected), abs=1e-10)


@pytest.mark.parametrize("search", [quick_root, find_root])
def test_the_real_programs_lower_for_cuda_without_callbacks(
    search, jobs_of, monkeypatch, as_on_a_gpu
):
    ipw = DESIGNS["IPW, normalised"]
    found = [
        jobs_of(lambda: ts.studies.procova_simulation("D-5", 101, 103))[0],
        jobs_of(lambda: ts.simulate(ipw.spec, ipw.draw, grid={"n": [101]}, correction="HC3"))[0],
    ]
    for own in (call.program for job in found for call in job.calls):
        assert own.sweep.chunk == 4096
        drawing = for_cuda(*arguments_of(calls.compiled_draw, own, monkeypatch))
        fitting = for_cuda(*arguments_of(calls.compiled_fit, own, monkeypatch, search))
        assert "cusolver" in fitting
        assert not any(word in drawing + fitting for word in ("lapack", "callback", "outfeed"))


def for_cuda(function, arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_on_a_gpu_only_the_batch_and_newtons_steps_are_loops(jobs_of, monkeypatch, as_on_a_gpu):
    """Each turn of a loop of unknown length waits for the host."""
    spec, (own_draw,), sizes = CASES["Heckman"]
    own_draw, grid = partial(own_draw, jax.random), {"n": [sizes["n"]]}
    (call,) = jobs_of(lambda: ts.simulate(spec, own_draw, grid=grid))[0].calls
    text = for_cuda(*arguments_of(calls.compiled_fit, call.program, monkeypatch))
    assert text.count("stablehlo.while") == 2


def test_replicates_are_sharded_across_devices(tmp_path):
    script = f"""
import jax
from tests.simulation.means import GRID, simulate
from twostage_jax._simulation import calls

shards, fit_batch = set(), calls._fit_batch
def watched(*arguments):
    results, arrays = fit_batch(*arguments)
    shards.add(sum(bool(shard.data.any()) for shard in arrays[0].addressable_shards))
    return results, arrays
calls._fit_batch = watched
study = simulate(grid=GRID | {{"shift": [0.0, 1.0]}}, replicates=4001, workers=1)
study.replicates.to_pickle({str(tmp_path / "found")!r})
assert max(shards) == jax.device_count() == 3, shards
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
    found = pd.read_pickle(tmp_path / "found")
    expected = simulate(grid=GRID | {"shift": [0.0, 1.0]}, replicates=4001).replicates
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)
    last = found.iloc[-1]
    np.testing.assert_allclose(last[RESULTS].astype(float), by_hand(last), rtol=1e-12)


def test_the_memory_estimate_is_near_what_xla_allocates(jobs_of):
    job = jobs_of(lambda: ts.studies.procova_simulation("D-5", 40, 2_000_000))[0]
    own = job.calls[0].program
    parts = (part(own).memory_analysis() for part in (calls.compiled_draw, calls.compiled_fit))
    allocated = max(part.argument_size_in_bytes + part.temp_size_in_bytes for part in parts)
    assert 0.5 < working_memory([job])[0] / allocated < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": GRID | {"n": [10**12]}}, r"sample of 1,000,000,000,000 rows.* GB.*fewer rows"),
        ({"grid": GRID | {"effect": range(999)}, "replicates": 10**9}, "39,960.0 GB.*directory="),
        ({"grid": dict.fromkeys(GRID, range(1, 1001))}, "grid of 1,000,000,000,000 cells"),
        ({"grid": GRID | {"n": [10**6]}, "workers": 10**6}, r"Pass workers=\d+ or fewer"),
        ({"replicates": 2**32 + 1}, "keys would repeat"),
    ],
)
def test_what_cannot_fit_is_refused_before_anything_runs(options, message, fitted):
    with pytest.raises(ts.SpecError, match=message):
        simulate(**options)
    assert fitted == []
