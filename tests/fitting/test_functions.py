"""Users' functions and parameters: what is accepted, and what a mistake is told."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from tests.models import PROCOVA, ancova, ols, patients, zeros

DATA = patients(1)


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (lambda obs, b, t: obs["y"] - b[:2], "returns 2 values for one row, but beta has 3"),
        (lambda obs, b, t: None, "returns 0 values"),
        (lambda obs, b, t: np.exp(b) - obs["y"], "Use jax.numpy"),
        (lambda obs, b, t: np.array([1, obs["a"], obs["y"]]) - b, "Use jax.numpy"),
        (lambda obs, b, t: b if obs["a"] > 0 else -b, "Use jnp.where"),
        (lambda obs, b, t: math.exp(obs["y"]) - b, "plain Python number"),
        (lambda obs, b, t: b - obs["w"][obs["w"] > 0], "boolean array"),
        (lambda obs, b, t: b - t[4], "index 4 of an array of length 4"),
        (lambda obs, b, t: jax.new_ref(b)[...] - obs["y"], "mutable array"),
        (lambda obs, b, t: b * 1j, "complex"),
        (lambda obs, b: b, r"called as psi\(obs, beta, theta\)"),
        (lambda obs, b, t: (obs["y"] - obs["w"] @ b) * b, "beta has 3 elements"),
    ],
)
def test_a_mistake_in_psi_names_the_stage_and_the_fix(psi, message):
    with pytest.raises(ts.SpecError, match=f"Second stage: psi .*{message}"):
        ts.TwoStage(ols, psi, zeros, jnp.zeros(3)).fit(DATA)


def test_the_message_points_to_the_users_line_and_hides_the_tracer_traceback():
    def phi(obs, theta):
        return np.exp(theta)

    with pytest.raises(ts.SpecError, match=r"(?s)First stage: phi.*return np.exp") as error:
        ts.TwoStage(phi, ancova, zeros, jnp.zeros(3)).solve(DATA)
    assert error.value.__suppress_context__


def test_a_misspelt_key_is_blamed_on_the_right_dict():
    with pytest.raises(
        ts.DataError, match=r"column 'Y', which data does not have. Did you mean 'y'"
    ):
        ts.m_estimate(lambda obs, b: obs["Y"] - b, 0.0, DATA)
    with pytest.raises(ts.SpecError, match="KeyError: 'maen'"):
        ts.m_estimate(lambda obs, b: obs["y"] - b["maen"], {"mean": 0.0}, DATA)


class Pair(NamedTuple):
    low: float
    high: float


@pytest.mark.parametrize(
    ("init", "labels"),
    [
        ([0, 0, 0], ["beta[0]", "beta[1]", "beta[2]"]),
        ({"slope": np.zeros(2), "mean": 0}, ["mean", "slope[0]", "slope[1]"]),
        ({"a": Pair(0, 0), "b": np.zeros((1, 1))}, ["a.low", "a.high", "b[0,0]"]),
        ((0, np.zeros(2)), ["beta[0]", "beta[1][0]", "beta[1][1]"]),
    ],
)
def test_terms_are_labelled_from_the_pytree(init, labels):
    def psi(obs, beta):
        return obs["w"][1:] - jax.flatten_util.ravel_pytree(beta)[0]

    fit = ts.m_estimate(psi, init, DATA)
    pd.testing.assert_series_equal(
        fit.params, pd.Series(DATA["w"][:, 1:].mean(axis=0), labels), check_names=False
    )
    np.testing.assert_array_equal(jax.flatten_util.ravel_pytree(fit.beta)[0], fit.params)


def test_names_and_report():
    spec = ts.TwoStage(
        ols, ancova, zeros, jnp.zeros(3), names=[*"abc"], first_names=[*"wxyz"], report=["c", "a"]
    )
    fit, whole = spec.fit(DATA, patients(2)), PROCOVA.fit(DATA, patients(2))
    assert list(fit.params.index) == ["c", "a"]
    assert list(fit.first_stage.params.index) == [*"wxyz"]
    assert list(whole.first_stage.params.index) == [f"theta[{i}]" for i in range(4)]
    np.testing.assert_array_equal(fit.cov(), whole.cov().iloc[[2, 0], [2, 0]])
    assert (fit.df, fit.Q0.shape, fit.sensitivity.shape) == (118, (3, 3), (2, 4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "b"]}, "3 elements but 2 names"),
        ({"names": ["a", "b", "a"]}, "'a' occurs more than once"),
        ({"names": {"a", "b", "c"}}, "in order"),
        ({"report": ["beta[3]"]}, "no term"),
        ({"beta_init": "zeros"}, "must hold real numbers"),
        ({"beta_init": None}, "no elements"),
        ({"names": ["beta[1]", "beta[0]", "c"]}, "would swap the labels"),
        ({"phi": lambda obs, theta: 0, "psi": lambda obs, theta, beta: 0}, r"\(obs, beta, theta\)"),
        ({"phi": 3}, "phi must be a function"),
        ({"theta_init": lambda data: 1 / 0}, "theta_init raised ZeroDivisionError"),
    ],
)
def test_a_bad_spec(options, message):
    arguments = {"phi": ols, "psi": ancova, "theta_init": zeros, "beta_init": jnp.zeros(3)}
    with pytest.raises(ts.SpecError, match=message):
        ts.TwoStage(**arguments | options).fit(DATA)


@pytest.mark.parametrize(
    "option", [{"correction": "HC9"}, {"missing": "omit"}, {"df": 0}, {"df": "t"}]
)
def test_a_bad_option(option):
    with pytest.raises(ts.SpecError, match=f"{next(iter(option))}="):
        PROCOVA.fit(DATA, **option)


def test_an_init_function_sees_only_its_stages_complete_rows():
    seen = []

    def init(data):
        seen.append(data["y"])
        return data["y"].mean()

    spec = ts.TwoStage(lambda obs, t: obs["y"] - t, lambda obs, b, t: obs["y"] - b, init, 0.0)
    spec.fit({"y": [1, 2, None, 4, 5]}, first_rows=[1, 1, 1, 1, 0], missing="drop")
    np.testing.assert_array_equal(seen[-1], [1, 2, 4])


def test_fit_under_jit_points_to_solve():
    with pytest.raises(ts.SpecError, match="Use solve"):
        jax.jit(PROCOVA.fit)(DATA)


@pytest.mark.parametrize(
    ("read", "advice"),
    [
        (lambda obs: obs[["a", "y"]], r"jnp.stack\(\[obs\[name\] for name in \['a', 'y'\]\]"),
        (lambda obs: obs["a", "y"], "several columns at once"),
        (lambda obs: obs.y, r"Write obs\['y'\]"),
    ],
)
def test_a_row_is_not_a_dataframe(read, advice):
    with pytest.raises(ts.SpecError, match=advice):
        ts.m_estimate(lambda obs, b: read(obs).sum() - b, 0.0, DATA)


@jax.tree_util.register_dataclass
@dataclass
class Line:
    slope: float

    def __call__(self, x):
        return self.slope * x


def test_a_start_that_can_be_called_is_a_value_if_it_is_a_pytree_of_numbers():
    fit = ts.m_estimate(lambda obs, line: obs["y"] - line(obs["a"]), Line(0.0), DATA)
    assert fit.params["slope"] == pytest.approx(DATA["y"].sum() / DATA["a"].sum())
    start = jax.tree_util.Partial(lambda value, data: value, 1.0)
    assert ts.m_estimate(lambda o, b: o["y"] - b, start, DATA).beta == pytest.approx(
        DATA["y"].mean()
    )


def test_missing_values_that_one_stage_reads_point_to_its_rows():
    spec = ts.TwoStage(lambda o, t: o["x"] - t, lambda o, b, t: o["y"] + o["x"] - t - b, 0.0, 0.0)
    data = {"x": [1.0, 2, 3, 6], "y": [1, None, 2, 3]}
    with pytest.raises(ts.DataError, match=r"Only psi reads .* pass second_rows="):
        spec.fit(data)
    assert spec.fit(data, second_rows=[True, False, True, True]).theta == 3
    with pytest.raises(ts.DataError, match=r"Fill them in[^=]*=[^=]*$"):
        spec.fit({"x": data["y"], "y": data["x"]})
