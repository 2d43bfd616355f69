"""Compiled code is reused when it can be, and never when that would be stale."""

import gc
import types
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from tests.models import PROCOVA, ancova, ols, patients, zeros
from twostage_jax._compile import compiled

Y = np.array([1.0, 2, 6])
SHIFT = 0.0


def test_refitting_neither_recompiles_nor_retraces(compiles):
    calls = []

    def phi(obs, theta):
        calls.append("phi")
        return ols(obs, theta)

    def psi(obs, beta, theta):
        calls.append("psi")
        return ancova(obs, beta, theta)

    spec = ts.TwoStage(phi, psi, zeros, np.zeros(3))
    spec.fit(patients(0, 31), patients(1, 32))
    spec.solve(patients(0, 31), patients(1, 32))
    assert compiles
    compiles.clear()
    for seed in range(3):
        spec.fit(patients(seed, 31), patients(seed + 9, 32))
        spec.solve(patients(seed, 31), patients(seed + 9, 32))
    assert (compiles, calls) == ([], ["phi", "psi"])


def test_a_new_closure_over_new_arrays_does_not_recompile(compiles):
    for index, offset in enumerate(np.arange(8.0).reshape(4, 2)):
        fit = ts.m_estimate(lambda y, b, o=offset: jax.nn.softplus(o) + y - b, np.zeros(2), Y)
        np.testing.assert_allclose(fit.params, 3 + np.logaddexp(0, offset))
        if index == 0:
            compiles.clear()
    assert compiles == []


def test_a_recipe_does_not_recompile(compiles):
    def fit(seed):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"y": rng.random(30), "x": rng.random(30), "a": np.arange(30) % 2})
        return ts.procova(
            table, table[::2].assign(y=rng.random(15)), prognostic="y ~ x", treatment="a"
        )

    first = fit(0)
    compiles.clear()
    assert fit(1).params["treatment"] != first.params["treatment"]
    assert compiles == []


def test_a_changed_global_array_or_attribute_is_seen(monkeypatch):
    array, settings = np.zeros(1), types.SimpleNamespace(shift=0.0)

    def helper(y):
        return y + SHIFT + array

    functions = (lambda y, b: helper(y) - b), (lambda y, b: helper(y) + settings.shift - b)

    def estimates():
        return [ts.m_estimate(psi, 0.0, Y).beta for psi in functions]

    assert estimates() == pytest.approx([3, 3])
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert estimates() == pytest.approx([4, 4])
    array[0] = 10
    assert estimates() == pytest.approx([14, 14])
    settings.shift = 1e-9
    assert estimates() == pytest.approx([14, 14 + 1e-9], abs=1e-12)


def test_functions_that_differ_only_in_a_derivative_rule_are_told_apart():
    def psi_with(slope):
        identity = jax.custom_jvp(lambda b: b)
        identity.defjvps(lambda tangent, value, b: slope * tangent)
        return lambda y, b: y - identity(b)

    assert [ts.m_estimate(psi_with(s), 3.0, Y).Q0.item() for s in (1.0, 2.0)] == [-1, -2]


def test_old_programs_are_freed():
    class Marker:
        pass

    jax.tree_util.register_static(Marker)
    marker = Marker()
    reference = weakref.ref(marker)
    compiled.call_compiled(lambda marker, x: x + 1, marker, np.zeros(1))
    del marker
    for size in range(compiled.CAPACITY):
        jax.eval_shape(lambda x: compiled.call_compiled(abs, x), np.zeros(size))
    gc.collect()
    assert reference() is None


def test_fit_leaves_the_users_arrays_alone():
    data = patients(1)
    data["y"][3] = np.nan
    before = jax.tree.map(np.copy, data)
    PROCOVA.fit(data, missing="drop")
    np.testing.assert_equal(data, before)


def test_a_value_imported_or_loaded_inside_the_function_is_seen(tmp_path, monkeypatch):
    path = str(tmp_path / "shift.npy")

    def imports(y, b):
        from tests.fitting.test_reuse import SHIFT

        return y + SHIFT - b

    for shift in (0.0, 1.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        np.save(path, shift)
        for psi in (imports, lambda y, b: y + np.load(path) - b):
            assert ts.m_estimate(psi, 0.0, Y).beta == pytest.approx(3 + shift)
