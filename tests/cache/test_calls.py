"""`call_compiled` and `compiled` behave as `jax.jit` does, whether they compile or load."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twostage_jax._compile.compiled import _jitted, call_compiled, compiled


def step(state, data):
    return state["total"] + data.sum(), state["count"] + 1


@pytest.mark.parametrize("loaded", [False, True])
def test_a_held_program_donates_and_runs_no_python(folder, compiles, loaded):
    shapes = {"total": jax.ShapeDtypeStruct((4,), float), "count": jax.ShapeDtypeStruct((), int)}
    for _ in range(1 + loaded):
        _jitted.cache_clear()
        compiles.clear()
        program = compiled(step, shapes, np.ones(3), donate=[0])
    assert compiles == ["jit(step)"] * (not loaded)

    data = jax.device_put(np.ones(3))
    total, count = program(jax.device_put(np.int64(0)), jax.device_put(np.zeros(4)), data)
    called = []
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        results = program(count, total, data)
    finally:
        sys.setprofile(None)
    assert called == ["__call__"]
    assert (results[0].tolist(), results[1]) == ([6] * 4, 2)
    assert (total.is_deleted(), data.is_deleted()) == (True, False)
    assert "jit(step)" not in compiles[not loaded :]


def test_donation_is_part_of_the_key(folder):
    kept = jax.device_put(np.ones(3))
    compiled(jnp.negative, kept, donate=[0])
    compiled(jnp.negative, kept)(kept)
    assert not kept.is_deleted()


def test_an_array_that_is_committed_to_its_device(afresh, caplog):
    caplog.set_level("DEBUG", "twostage_jax.cache")
    value = jax.device_put(1.0, jax.devices()[0])
    assert [afresh(jax.lax.neg, value) for _ in range(2)] == [(-1, True), (-1, False)]
    assert not caplog.records


def test_threads_share_one_compile(compiles):
    barrier = threading.Barrier(8)

    def shared(x):
        return x * 3

    def work(x):
        barrier.wait()
        return float(call_compiled(shared, float(x)))

    with ThreadPoolExecutor(8) as pool:
        assert [*pool.map(work, range(8))] == [*range(0, 24, 3)]
    assert compiles == ["jit(shared)"]


def test_a_loaded_program_can_still_be_transformed(afresh):
    def cube(x):
        return x**3

    afresh(cube, np.float64(2))
    assert afresh(cube, np.float64(2)) == (8, False)
    assert jax.grad(lambda x: call_compiled(cube, x))(np.float64(2)) == 12
    assert jax.jit(jax.vmap(lambda x: call_compiled(cube, x)))(np.arange(3.0)).tolist() == [0, 1, 8]
    assert jax.jit(lambda: call_compiled(cube, np.float64(2)))() == 8


def test_settings_that_change_between_calls_apply():
    def bits(seed):
        return jax.random.bits(jax.random.key(seed), 3)

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert call_compiled(bits, 0).tolist() == bits(0).tolist()
    call_compiled(jnp.log, -1.0)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        call_compiled(jnp.log, -1.0)


def test_an_option_that_xla_does_not_know_is_left_out():
    assert call_compiled(jnp.negative, 1.0, tuning=(("xla_no_such_option", True),)) == -1
