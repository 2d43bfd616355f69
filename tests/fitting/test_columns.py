"""Formulas, labels and designs for a user's own spec, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twostage_jax as ts


def table(seed, n):
    rng = np.random.default_rng(seed)
    found = pd.DataFrame({"age": rng.normal(50, 9, n), "site": rng.choice(list("pqr"), n)})
    found = found.assign(id=rng.integers(15, size=n), wt=rng.uniform(1, 3, n), w=rng.normal(size=n))
    return found.assign(cd4=found["age"] / 9 + (found["site"] == "q") + rng.normal(size=n))


DATA, PAST = table(0, 70), table(1, 50)
COLUMNS = {"x": "~ site + age", "y": "cd4"}


def ols(obs, beta):
    return (obs["y"] - obs["x"] @ beta) * obs["x"]


def fit(data=DATA, function=ols, start=None, columns=COLUMNS, **options):
    return ts.m_estimate(function, start or ts.zeros_for("x"), data, columns=columns, **options)


def test_a_formula_a_name_and_a_design_give_statsmodels_fit():
    found = fit(cluster="id", weights="wt", correction="HC1")
    expected = smf.wls("cd4 ~ site + age", DATA, weights=DATA["wt"]).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["id"]}
    )
    pd.testing.assert_frame_equal(found.cov(), expected.cov_params(), check_names=False, rtol=1e-9)
    assert_allclose(found.params, expected.params, rtol=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        jax.jit(ols),
        lambda obs, beta: ols(obs | {"z": 1}, beta),
        lambda obs, beta: ols({"x": obs["x"], "y": obs.get("y", 0.0)}, beta),
        lambda obs, beta: ols({"x": obs["x"], "y": obs["y"] if "y" in obs else 0.0}, beta),  # noqa: SIM401
        ts.from_loss(lambda obs, beta: (obs["y"] - obs["x"] @ beta) ** 2),
    ],
)
def test_every_way_of_asking_for_a_key_finds_it(function):
    found = fit(function=function, start=lambda data: np.zeros(data["x"].shape[1]))
    assert_allclose(found.beta, smf.ols("cd4 ~ site + age", DATA).fit().params, rtol=1e-9)


def residual(obs, mean, theta):
    return obs["y"] - obs["x"] @ theta - mean


def test_a_formula_is_learned_from_the_rows_of_the_first_stage_that_reads_it():
    spec, formula = ts.TwoStage(ols, residual, ts.zeros_for("x"), 0.0), "~ site + center(age)"
    trial, both = DATA[DATA["site"] != "p"], pd.concat([PAST.assign(old=1), DATA.assign(old=0)])
    model, columns = smf.ols(f"cd4 {formula}", PAST).fit(), COLUMNS | {"x": formula}
    found = spec.fit(trial, PAST, columns=columns)
    assert_allclose(found.theta, model.params, rtol=1e-9)
    assert found.beta == pytest.approx((trial["cd4"] - model.predict(trial)).mean())
    found = spec.fit(both, first_rows="past", columns=columns | {"past": "old"})
    assert_allclose(found.theta, model.params, rtol=1e-9)
    with pytest.raises(ts.DataError, match=r"Second stage.*'p'"):
        spec.fit(PAST, trial, columns=columns)


def test_a_formula_is_learned_again_without_the_rows_that_are_dropped():
    holes = DATA.assign(cd4=DATA["cd4"].where(DATA["site"] != "p"))
    with pytest.raises(ts.DataError, match="in 'cd4'"):
        fit(holes)
    found = fit(holes, columns=COLUMNS | {"x": "~ site + center(age)"}, missing="drop")
    expected = smf.ols("cd4 ~ site + center(age)", holes.dropna()).fit().params
    pd.testing.assert_series_equal(found.params, expected, check_names=False, rtol=1e-9)


def test_a_trained_stage_shares_its_encoding_with_the_second():
    def train(key, data):
        return jnp.linalg.lstsq(data["x"], data["y"])[0]

    holes, formula = PAST.assign(cd4=PAST["cd4"].where(PAST["id"] > 2)), "~ site + center(age)"
    found = ts.Learned(train, residual, 0.0).fit(
        DATA[DATA["site"] != "p"], holes, columns=COLUMNS | {"x": formula}, missing="drop"
    )
    errors = DATA["cd4"] - smf.ols(f"cd4 {formula}", holes.dropna()).fit().predict(DATA)
    assert found.beta == pytest.approx(errors[DATA["site"] != "p"].mean())


def test_a_cluster_name_carries_over_to_the_other_sample():
    spec = ts.TwoStage(ols, residual, ts.zeros_for("x"), 0.0)
    found = spec.fit(DATA, PAST, columns=COLUMNS, cluster="id")
    assert found.first_stage.n_clusters == PAST["id"].nunique()
    with pytest.warns(UserWarning, match="first_data has no column 'id'"):
        spec.fit(DATA, PAST.drop(columns="id"), columns=COLUMNS, cluster="id")


def test_a_key_that_nothing_reads_warns():
    with pytest.warns(UserWarning, match="No function reads 'offset' of columns="):
        fit(columns=COLUMNS | {"offset": "wt"})


def test_labels_of_starts_and_their_use_in_a_contrast():
    def psi(obs, beta):
        return {
            "coef": ols(obs, beta["coef"]),
            "means": jnp.array([obs["w"], obs["wt"]]) - beta["means"],
        }

    found = fit(
        function=psi, start={"coef": ts.zeros_for("x"), "means": pd.Series({"w": 0, "wt": 0})}
    )
    assert list(found.params.index[2:]) == ["coef[site[T.r]]", "coef[age]", "means[w]", "means[wt]"]
    by_name = found.contrast(lambda b: b["coef[age]"] / b["means"][1])
    by_position = found.contrast(lambda b: b["coef"][3] / b["means"][1])
    pd.testing.assert_frame_equal(by_name.summary(), by_position.summary())
    with pytest.raises(ts.SpecError, match=r"no term\. Did you mean 'coef\[age\]'"):
        found.contrast(lambda b: b["coef[aeg]"])
    with pytest.raises(ts.SpecError, match="indexes an array with text"):
        found.contrast(lambda b: b["coef"]["age"])


def test_a_contrast_can_take_beta_by_term_and_theta_as_an_array():
    found = ts.TwoStage(ols, residual, ts.zeros_for("x"), pd.Series({"gap": 0.0})).fit(
        DATA, PAST, columns=COLUMNS
    )
    expected = found.contrast(lambda b, t: b[0] + jnp.sum(t[3:])).summary()
    for function in (lambda b, t: b["gap"] + jnp.sum(t[3:]), lambda b, t: b["gap"] + t["age"]):
        pd.testing.assert_frame_equal(found.contrast(function).summary(), expected)


def test_groups_with_a_formula_are_clusters():
    groups = ts.grouped(DATA, "id")

    def psi(obs, beta):
        return obs["present"] * (obs["y"] - obs["x"] @ beta) @ obs["x"]

    found, expected = fit(groups, psi), fit(cluster="id")
    pd.testing.assert_frame_equal(found.cov(), expected.cov(), rtol=1e-9)
    pd.testing.assert_frame_equal(
        found.influence(), expected.influence().sort_index(), check_names=False
    )
    drawn = {"x": np.ones((15, 1, 1)) * np.eye(2), "y": np.arange(30).reshape(15, 2)}
    plain = ts.m_estimate(
        lambda obs, b: (obs["y"] - obs["x"] @ b) @ obs["x"], ts.zeros_for("x"), drawn
    )
    assert_allclose(plain.beta, [14, 15])
    with pytest.raises(ts.DataError, match=r"'present'.*ts\.grouped"):
        fit(DATA, psi)
    with pytest.warns(UserWarning, match="counts the padding as data"):
        fit(groups, lambda obs, beta: (obs["y"] - obs["x"] @ beta) @ obs["x"])
    baseline = ts.m_estimate(lambda obs, mean: obs["age"][0] - mean, 0.0, groups)
    assert baseline.beta == pytest.approx(DATA.groupby("id")["age"].first().mean())
