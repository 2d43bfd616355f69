"""Functions pair vectors by position, so labels in another order must never pass unnoticed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["age", "bmi", "y"]).assign(const=1.0)
DATA["site"] = np.tile(["b", "c"], 20)
PUBLISHED = pd.Series({"bmi": 3.0, "Intercept": 1.0, "age": 2.0})
MEAN_PREDICTION = 1 + 2 * DATA["age"].mean() + 3 * DATA["bmi"].mean()


def mean_of(prediction, columns, published=PUBLISHED, data=DATA):
    stage = ts.Stage(lambda obs, mean, model: prediction(obs, model) - mean, 0.0)
    known = ts.Known(published, np.eye(len(published)))
    return ts.Stages(model=known, mean=stage).fit(data, columns=columns).beta


@pytest.mark.parametrize(
    ("prediction", "columns"),
    [
        (lambda obs, m: jnp.sum(m * obs["w"]), {"w": "~ age + bmi"}),
        (lambda obs, m: jax.jit(jnp.dot)(obs["w"], m), {"w": "~ age + bmi"}),
        (
            lambda obs, m: obs["w"] @ m + 0 * obs["v"][0],
            {"w": "~ age + bmi", "v": ["bmi", "const", "age"]},
        ),
    ],
)
def test_a_published_coefficient_meets_its_own_term(prediction, columns):
    assert mean_of(prediction, columns) == pytest.approx(MEAN_PREDICTION)


def times(obs, model):
    return obs["w"] @ model


@pytest.mark.parametrize(
    ("prediction", "columns"),
    [
        (lambda obs, m: obs["w"] @ m - m[0] * obs["y"], {"w": "~ age + bmi"}),
        (lambda obs, m: obs["w"] @ (m * np.array([0, 1, 1])), {"w": "~ age + bmi"}),
        (lambda obs, m: obs["w"] @ m[np.array([1, 2, 0])], {"w": "~ age + bmi"}),
        (lambda obs, m: sum(obs["w"][i] * m[i] for i in range(3)), {"w": "~ age + bmi"}),
        (lambda obs, m: m[0] + obs["w"] @ m[1:], {"w": ["age", "bmi"]}),
        (lambda obs, m: jnp.append(obs["w"], 1.0) @ m, {"w": ["age", "bmi"]}),
        (lambda obs, m: (obs["w"] @ m) * (obs["v"] @ m), {"w": "~ age + bmi", "v": "~ bmi + age"}),
    ],
)
def test_a_vector_whose_positions_matter_is_never_reordered(prediction, columns):
    with pytest.raises(ts.SpecError, match="cannot be put in order"):
        mean_of(prediction, columns)


def test_blocks_of_interactions_and_counterfactuals_keep_the_given_order():
    model = pd.Series({"Intercept": 1.0, "age": 2.0, "bmi": 3.0, "age:bmi": 4.0})
    age = DATA["age"].mean()
    assert mean_of(lambda obs, m: obs["w"] @ m[2:], {"w": "~ age"}, model) == pytest.approx(
        3 + 4 * age
    )
    both = mean_of(lambda obs, m: obs["w"] @ m[:2] + obs["w"] @ m[2:], {"w": "~ age"}, model)
    assert both == pytest.approx(4 + 6 * age)
    columns = {"w": "~ age + bmi", "v": "~ age + I(bmi + 1)"}
    assert mean_of(lambda obs, m: obs["v"] @ m - obs["w"] @ m, columns, model[:3]) == pytest.approx(
        3
    )


@pytest.mark.parametrize("join", [jnp.array, jnp.hstack, jnp.stack])
def test_a_row_built_by_hand_is_checked_by_its_columns(join):
    def prediction(obs, model):
        return join([obs["const"], obs["age"], obs["bmi"]]) @ model

    with pytest.raises(ts.SpecError, match="'age' is paired with the column 'bmi'"):
        mean_of(prediction, None)
    assert mean_of(prediction, None, PUBLISHED.sort_index()) == pytest.approx(MEAN_PREDICTION)


def test_two_stages_can_take_a_known_in_different_orders():
    spec = ts.Stages(
        model=ts.Stage(ols, ts.zeros_for("w"), sample="past"),
        one=ts.Stage(lambda obs, mean, model: obs["v"] @ model - mean, 0.0),
        two=ts.Stage(lambda obs, mean, model: obs["w"] @ model - mean, 0.0),
    )
    samples = {"past": ts.Known(PUBLISHED, np.eye(3))}
    fit = spec.fit(DATA, samples=samples, columns={"v": "~ bmi + age", "w": "~ age + bmi"})
    assert [fit.beta, fit.stages["one"].beta] == pytest.approx([MEAN_PREDICTION] * 2)


def test_only_the_function_sees_another_order():
    mean = ts.Stage(lambda obs, mean, model: obs["w"] @ model - mean, 0.0)
    first = ts.Stage(lambda obs, value, model, mean: model[0] + mean - value, 0.0)
    spec = ts.Stages(model=ts.Known(PUBLISHED, np.diag([1, 0, 0])), mean=mean, first=first)
    fit = spec.fit(DATA, columns={"w": "~ age + bmi"})
    assert fit.beta == pytest.approx(3 + MEAN_PREDICTION)
    assert fit.contrast(lambda own, model: model[0]).params.item() == 3
    assert fit.sensitivity_summary(stage="model")["estimate"].iloc[0] == pytest.approx(
        1 + DATA["bmi"].mean()
    )
    assert "Stage 'mean' takes the Known 'model' in the order of the terms of 'w'" in repr(fit)


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ts.SpecError, match="do not match the terms of 'w': it lacks 'Intercept'"):
        mean_of(times, {"w": "~ age + bmi"}, PUBLISHED.rename(str.upper))
    with pytest.raises(ts.SpecError, match="learns 'center"):
        mean_of(lambda obs, m: obs["w"] @ m[1:], {"w": "~ center(age) + bmi - 1"}, np.ones(3))


def test_a_matrix_that_the_estimates_do_not_multiply_is_left_alone():
    line = pd.Series({"Intercept": 1.0, "assay": 2.0})
    found = mean_of(
        lambda obs, m: m[0] + m[1] * obs["y"] + obs["w"][1], {"w": "~ center(age)"}, line
    )
    assert found == pytest.approx(1 + 2 * DATA["y"].mean())


def test_a_factor_can_state_the_published_levels():
    by_site = pd.Series({"site[T.c]": 4.0, "site[T.b]": 2.0, "Intercept": 1.0})
    with pytest.raises(ts.SpecError, match=r"do not include 'site\[T.b\]'.*levels="):
        mean_of(times, {"w": "~ site"}, by_site)
    assert mean_of(times, {"w": "~ C(site, levels=['a', 'b', 'c'])"}, by_site) == pytest.approx(4)


def ols(obs, beta):
    return (obs["y"] - obs["w"] @ beta) * obs["w"]


def predicted(obs, mean, theta):
    return obs["v"] @ theta - mean


def test_a_start_in_another_order_than_its_matrix():
    with pytest.raises(ts.SpecError, match="pairs the entry 'bmi' of beta with the column 'Inter"):
        ts.m_estimate(ols, PUBLISHED, DATA, columns={"w": "~ age + bmi"})
    with pytest.warns(UserWarning, match="pairs the entry 'bmi' of beta with the column 'age'"):
        ts.m_estimate(
            ols, np.zeros(2), {"w": DATA[["age", "bmi"]], "y": DATA["y"]}, names=["bmi", "age"]
        )


def test_a_frame_in_different_orders_in_two_samples():
    first, second = ({"w": DATA[c], "y": DATA["y"]} for c in (["age", "bmi"], ["bmi", "age"]))
    spec = ts.TwoStage(ols, lambda obs, mean, theta: times(obs, theta) - mean, np.zeros(2), 0.0)
    with pytest.raises(ts.DataError, match="'age', 'bmi' in first_data, but 'bmi', 'age' in data"):
        spec.fit(second, first)


def test_one_formula_under_two_keys_is_encoded_once():
    spec, older = (
        ts.TwoStage(ols, predicted, ts.zeros_for("w"), 0.0),
        DATA.assign(age=DATA["age"] + 5),
    )
    fit = spec.fit(older, DATA, columns={"w": "~ center(age)", "v": "~center(age)"})
    assert fit.beta == pytest.approx(
        DATA["y"].mean() + 5 * np.polyfit(DATA["age"], DATA["y"], 1)[0]
    )


def test_a_contrast_never_gets_another_stage_than_it_names():
    fit = ts.Stages(
        a=ts.Stage(lambda obs, a: obs["age"] - a, 0.0),
        b=ts.Stage(lambda obs, b: obs["bmi"] - b, 0.0),
        c=ts.Stage(functools.partial(lambda obs, c, a, b: obs["y"] + a + b - c, b=5.0), 0.0),
        d=ts.Stage(lambda obs, d: obs["y"] - d, 0.0),
    ).fit(DATA)
    assert fit.stages["c"].beta == pytest.approx(DATA["y"].mean() + DATA["age"].mean() + 5)
    with pytest.raises(ts.SpecError, match="'b', which names no earlier stage"):
        fit.stages["c"].contrast(lambda c, b: c - b)
    with pytest.raises(ts.SpecError, match=r"own parameter first.*the stage 'a'"):
        fit.contrast(lambda a, d: d - a)


def test_a_contrast_that_pairs_different_terms_warns():
    known = ts.Known(PUBLISHED, np.eye(3))
    fit = ts.Stages(published=known, own=ts.Stage(ols, ts.zeros_for("w"))).fit(
        DATA, columns={"w": "~ age + bmi"}
    )
    with pytest.warns(UserWarning, match="pairs 'Intercept' of one stage with 'bmi'"):
        fit.contrast(lambda own, published: own - published)
    with pytest.warns(UserWarning, match="same Known stands for two stages"):
        ts.Stages(a=known, b=known, c=ts.Stage(lambda _, c, a, b: a @ b - c, 0.0)).fit()


VISITS = pd.DataFrame({"id": ["p2", "p2", "p10", "p1", "p1", "p1"], "y": [1.0, 2, 4, 8, 16, 32]})


def test_weights_of_groups_go_by_label():
    def first_visit(weights):
        return ts.m_estimate(
            lambda obs, m: obs["y"][0] - m, 0.0, ts.grouped(VISITS, "id"), weights=weights
        )

    assert first_visit(pd.Series({"p2": 1, "p10": 2, "p1": 5})).beta == pytest.approx(49 / 8)
    with pytest.warns(UserWarning, match="by position to the groups, which are sorted as 'p1'"):
        first_visit(np.array([1, 2, 5]))


def test_a_visit_that_some_lack_and_a_lag_across_groups():
    groups = ts.grouped(VISITS, "id")
    assert ts.m_estimate(lambda obs, m: obs["y"][-1] - m, 0.0, groups).beta == pytest.approx(38 / 3)
    with pytest.warns(UserWarning, match="counts the padding as data"):
        ts.m_estimate(lambda obs, m: obs["y"][1] - m, 0.0, groups)
    with pytest.raises(ts.SpecError, match="uses shift, which would run across groups"):
        ts.m_estimate(ols, ts.zeros_for("w"), groups, columns={"w": "~ I(y.shift(1).fillna(0))"})


def test_options_that_count_positions_still_work_with_a_series():
    def means(obs, m):
        jax.debug.callback(lambda m: None, m)  # an operation with no result
        return obs["w"] - m

    start, data = pd.Series({"age": 0.0, "bmi": 0.0}), {"w": DATA[["age", "bmi"]]}
    fit = ts.Stage(means, start, report=["beta[1]"]).fit(data)
    assert fit.params.to_dict() == {"beta[1]": pytest.approx(DATA["bmi"].mean())}
    assert list(ts.m_estimate(means, start.set_axis([3, 4]), data).params.index) == [
        "beta[0]",
        "beta[1]",
    ]


def test_a_frame_may_differ_in_order_if_no_coefficients_cross_over():
    first, second = ({"w": DATA[c], "y": DATA["y"]} for c in (["age", "bmi"], ["bmi", "age"]))
    fit = ts.TwoStage(ols, lambda obs, b, _: ols(obs, b), np.zeros(2), np.zeros(2)).fit(
        second, first
    )
    assert fit.beta == pytest.approx(fit.theta[::-1])


def test_a_simulation_checks_labels_against_a_stage_with_its_own_program():
    spec = ts.Stages(
        own=ts.Stage(lambda y, m: y - m, PUBLISHED.sort_index(), sample="first"),
        published=ts.Known(PUBLISHED, np.eye(3)),
        gap=ts.Stage(lambda y, gap, own, published: y + own - published - gap, np.zeros(3)),
    )

    def draw(key, n):
        return jax.random.normal(key, (n, 3))

    with pytest.raises(ts.SpecError, match="do not match those of 'own'"):
        ts.simulate(spec, draw, draw, grid={"n": [9], "n_first": [9]})
