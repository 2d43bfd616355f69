"""A program is loaded when nothing has changed, and never when something has."""

import os
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir

import twostage_jax as ts
from twostage_jax._compile.cache import environment, executables
from twostage_jax._compile.cache.description import describe
from twostage_jax._compile.cache.owned import Opaque
from twostage_jax._compile.indices import checked_call, with_index_check
from twostage_jax._compile.traced import trace
from twostage_jax._compile.tuning import SMALL_DATA
from twostage_jax._layout import Labels

X = np.array([1.0, 2.0, 3.0])


def traced(function):
    return trace(function, X)[0]


@pytest.fixture
def run(afresh):
    """Through a function of the package, as a user's function always goes."""

    def call(function, **options):
        (result, _), compiled = afresh(checked_call, traced(function), X, **options)
        return np.asarray(result).tolist(), compiled

    return call


def test_a_hit_neither_traces_nor_lowers(run, monkeypatch):
    assert run(lambda x: x * 2) == ([2, 4, 6], True)
    monkeypatch.setattr(executables, "custom_calls", None)  # the first thing done after lowering
    assert run(lambda other: other * 2) == ([2, 4, 6], False)


def test_a_changed_function_or_constant_misses(run):
    assert run(lambda x: x * 2.0) == ([2, 4, 6], True)
    assert run(lambda x: x + 2.0) == ([3, 4, 5], True)
    assert run(lambda x: x * np.nextafter(2, 3))[1]


@pytest.mark.parametrize("by_text", [False, True])
def test_one_changed_entry_of_a_long_constant_is_seen(afresh, by_text):
    def total(value):
        table = np.zeros((2000, 3))
        table[1000, 0] = value
        function = jax.jit(lambda x: jnp.sum(table * x))
        if by_text:
            return afresh(lambda x: function(x), X)
        (result, _), compiled = afresh(checked_call, traced(function), X)
        return result, compiled

    assert [total(1), total(2), total(2)] == [(1, True), (2, True), (2, False)]


def test_programs_of_one_text_that_read_different_arguments(afresh):
    assert afresh(lambda a, b: -a, 1.0, 2.0) == (-1, True)
    assert afresh(lambda a, b: -b, 1.0, 2.0) == (-2, True)
    assert afresh(lambda a, b: {"tree": -b}, 1.0, 2.0)[0] == {"tree": -2}


def test_rules_that_differ_only_in_their_second_derivative(afresh):
    def curvature(function, x):
        return jax.grad(jax.grad(lambda x: function(X * x)[0]))(x)

    def with_rule(second):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvps(lambda change, _, x: second * change)
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvps(lambda change, _, x: slope(x) * change)
        with pytest.raises(Opaque, match="rule"):
            describe(traced(square).program)
        return afresh(curvature, traced(square), 1.0)

    assert [*map(with_rule, (2.0, 5.0, 5.0))] == [(2, True), (5, True), (5, False)]


def test_a_callback_is_never_stored(run, folder):
    for factor in (2, 3):
        found, compiled = run(lambda x, f=factor: jax.pure_callback(lambda x: x * f, X, x))
        assert (found[0], compiled) == (factor, True)
    assert not os.listdir(folder)


def test_a_users_primitive_is_known_by_its_lowering_and_not_its_name(run):
    def named_neg(function):
        primitive = Primitive("neg")
        primitive.def_abstract_eval(lambda x: x)
        mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
        return primitive.bind

    assert run(jax.lax.neg) == ([-1, -2, -3], True)
    assert run(named_neg(lambda x: x + 1)) == ([2, 3, 4], True)
    assert run(named_neg(lambda x: x + 2)) == ([3, 4, 5], True)
    assert run(named_neg(lambda x: x + 2)) == ([3, 4, 5], False)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
        lambda patch: patch.setattr(jaxlib, "__version__", "0.0"),
        lambda patch: patch.setattr(np, "__version__", "0.0"),
        lambda patch: patch.setattr(environment, "_source", lambda: "another"),
        lambda patch: patch.setattr(environment, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
    ],
    ids=["jax", "jaxlib", "numpy", "source", "processor", "flags"],
)
def test_another_environment_misses(run, monkeypatch, change):
    run(jnp.sin)
    with monkeypatch.context() as patch:
        change(patch)
        assert run(jnp.sin)[1]
    assert not run(jnp.sin)[1]


def test_other_settings_or_tuning_miss(run):
    run(jnp.sin)
    assert run(jnp.sin, tuning=SMALL_DATA)[1]
    with jax.default_matmul_precision("highest"):
        assert run(jnp.sin)[1]


def test_a_setting_inside_the_function_is_seen(run):
    def draw(partitionable):
        def function(x):
            with jax.threefry_partitionable(partitionable):
                return jax.random.bits(jax.random.key(0), 3)

        return function

    assert run(draw(True))[0] != run(draw(False))[0]


def test_source_that_changes_under_a_running_process_turns_the_cache_off(run, folder, monkeypatch):
    run(jnp.sin)
    monkeypatch.setitem(environment._IMPORTED, ts.__file__, (0, 0))
    assert run(jnp.sin)[1]
    assert run(jnp.cos)[1]
    assert len(os.listdir(folder)) == 1


def test_the_hash_of_the_source_covers_every_module():
    assert {ts.__file__, ts.random._bits.__file__} <= set(environment._IMPORTED)


def test_values_that_python_calls_equal_are_told_apart():
    values = [1, 1.0, True, "1", b"1", np.int64(1), np.array(1), (1,), [1], 0.0, -0.0, None, ()]
    values += [("a,b",), ("a", "b"), ((1,), 2), ((1, 2),), np.zeros(2), np.zeros((1, 2))]
    assert len({*map(describe, values)}) == len(values)


def test_labels_are_left_out():
    assert describe(Labels("a role", object())) == describe(Labels("another", None))


@dataclass(frozen=True)
class Users:
    value: int


@pytest.mark.parametrize(
    "value",
    [object(), lambda: 0, traced, Users, Users(1), np.array([None]), {1}, ts.zeros_for("w")],
)
def test_what_is_not_listed_is_opaque(value):
    with pytest.raises(Opaque):
        describe(value)


def common_operations(x):
    key = jax.random.key(x[0].astype(int))
    looped = jax.lax.scan(lambda total, each: (total + each, each), 0.0, x)[0]
    return (
        jax.nn.softplus(x) + jax.nn.sigmoid(x) + jnp.sort(x) + jnp.cumsum(x) + x[x.argmax()],
        jnp.linalg.solve(jnp.diag(x), x).at[x.astype(int)].add(looped),
        jax.lax.cond(x[0] > 0, jnp.exp, jnp.tanh, x),
        jax.random.normal(key) + jax.random.gamma(key, 2.0) + jax.random.poisson(key, 2.0),
        ts.random.normal(key, 4) + ts.random.gamma(key, 2.0, 4) + ts.random.log(x[0]),
    )


def test_common_operations_have_the_quick_key():
    first, second = (describe(traced(common_operations).program) for _ in range(2))
    assert first == second


def test_checked_indices_have_the_same_key_in_each_trace():
    checked = (with_index_check(traced(lambda x: x[x.astype(int)]), X) for _ in range(2))
    assert len({describe(each.program) for each in checked}) == 1
