"""Chains of stages, against the same equations stacked in NumPy."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.stacked import Block, stacked

PUBLISHED = np.array([0.5, -0.3]), np.array([[0.04, 0.01], [0.01, 0.02]])


def table(seed, n):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    columns = {"x": x, "z": z, "y": 1 + x + z * x + rng.normal(size=n), "r": rng.random(n) < 0.7}
    return pd.DataFrame(columns | {"site": rng.integers(12, size=n), "w": rng.uniform(1, 3, n)})


DATA, OTHER = table(0, 90), table(1, 60)


def line(xp, obs, beta, shift):
    """Two equations, which are nonlinear in `beta` and in what is plugged in."""
    residual = obs["y"] - beta[0] - beta[1] * obs["x"] - 0.1 * xp.sin(beta[0] + shift * obs["z"])
    return xp.stack([residual - shift * obs["z"] ** 2, residual * obs["x"]], axis=-1)


def shift_from(earlier):
    return sum(0.3 * p[0] * p[1] + 0.1 * p[0] for p in earlier)


def random_chain(seed):
    """Four stages with random samples, rows and inputs, for the package and for `stacked`."""
    rng, stages, blocks = np.random.default_rng(seed), {}, {}
    for name in "abcd":
        reads = [other for other in stages if rng.random() < 0.7]
        if name == "b" and seed % 2:
            stages[name], blocks[name] = ts.Known(*PUBLISHED), Block(PUBLISHED[1])
            continue
        apart, some = name != "d" and rng.random() < 0.4, rng.random() < 0.5
        names = ", ".join(reads)
        function = eval(f"lambda obs, own, {names}: line(jnp, obs, own, shift_from([{names}]))")
        options = {"sample": "other" if apart else None, "rows": "r" if some else None}
        stages[name], own = ts.Stage(function, np.zeros(2), **options), OTHER if apart else DATA

        def scores(t, p, name=name, reads=reads):
            obs = {column: t[column].to_numpy() for column in "xyz"}
            return line(np, obs, p[name], shift_from([p[other] for other in reads]))

        blocks[name] = Block(scores, own, 1.0 * own["r"].to_numpy() if some else 1.0)
    samples = {"other": OTHER} if any(b.table is OTHER for b in blocks.values()) else None
    return (
        ts.Stages(**stages),
        samples,
        functools.partial(stacked, blocks, dict.fromkeys(blocks, PUBLISHED[0])),
    )


DESIGNS = [
    {},
    {"cluster": "site", "correction": "HC1"},
    {"weights": "w"},
    {"correction": "HC3"},
    {"cluster": "site", "weights": "w", "correction": "HC3"},
]


@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)))
@pytest.mark.long(keep=1)
def test_any_chain_is_its_stacked_equations(seed, design):
    spec, samples, by_hand = random_chain(seed)
    fit, (estimates, cov) = spec.fit(DATA, samples=samples, **design), by_hand(**design)
    assert_allclose(fit.joint_cov(), cov, rtol=1e-8, atol=1e-14)
    for name, stage in fit.stages.items():
        assert_allclose(stage.params, estimates[name], rtol=1e-9)
        assert_allclose(stage.cov(), cov.loc[name, name], rtol=1e-8)
    for given in [*"abc", *itertools.combinations("abc", 2), tuple("abc")]:
        expected = by_hand(given=list(given), **design)[1]
        assert_allclose(fit.given(*given).joint_cov(), expected, rtol=1e-8, atol=1e-14)
    assert_allclose(fit.cov("fix"), expected.loc["d", "d"], rtol=1e-8)
    assert_allclose(fit.given("a").given("c").cov(), fit.given("c", "a").cov(), rtol=1e-10)
    for each, variance in itertools.product([fit, fit.given("b"), fit.stages["c"]], ["fix", "est"]):
        influence = each.influence(variance)
        assert_allclose(influence.T @ influence, each.cov(variance), rtol=1e-8)


def skew(obs, value, mean, variance):
    return (obs["y"] - mean) ** 3 / variance**1.5 - value


MOMENTS = ts.Stages(
    mean=ts.Stage(lambda obs, m: obs["y"] - m, 0.0),
    variance=ts.Stage(lambda obs, v, mean: (obs["y"] - mean) ** 2 - v, 1.0),
    skew=ts.Stage(skew, 0.0),
)


@pytest.fixture(scope="module")
def moments():
    return MOMENTS.fit(DATA)


def test_the_skewness_has_its_textbook_influence(moments):
    z = ((DATA["y"] - DATA["y"].mean()) / DATA["y"].std(ddof=0)).to_numpy()
    g = np.mean(z**3)
    assert_allclose(moments.influence()["skew"], (z**3 - 3 * z - 1.5 * g * z**2 + g / 2) / 90)
    assert moments.params.to_dict() == {"skew": pytest.approx(g)}
    assert "Three-stage fit, one sample: n = 90" in repr(moments)
    assert "Taken as known: mean" in repr(moments.given("mean"))


def test_solve_agrees_with_fit_under_vmap_and_keeps_the_stages_before_a_failure(moments):
    y = jnp.array([DATA["y"].to_numpy(), np.ones(90)])
    solved = jax.vmap(lambda y: MOMENTS.solve({"y": y}))(y)
    assert_allclose(solved.cov_est[0], moments.cov(), rtol=1e-10)
    assert_allclose(solved.cov_fix[0], moments.cov("fix"), rtol=1e-10)
    assert (solved.status != 0).tolist() == [False, True]
    assert solved.stages["mean"][1] == 1
    assert np.isnan(solved.beta[1])
    assert solved.theta is None


def test_the_bootstrap_refits_every_stage_that_is_not_given(moments):
    y = DATA["y"].to_numpy()
    drawn = np.array([y[np.random.default_rng([4, 0, i]).integers(90, size=90)] for i in range(9)])
    centred = drawn - drawn.mean(axis=1, keepdims=True)
    expected = np.mean(centred**3, axis=1) / np.mean(centred**2, axis=1) ** 1.5
    assert_allclose(moments.bootstrap(9, seed=4).estimates["skew"], expected)
    expected = np.mean(centred**3, axis=1) / y.var() ** 1.5
    assert_allclose(moments.given("variance").bootstrap(9, seed=4).estimates["skew"], expected)


def test_a_contrast_names_the_stages_that_it_needs(moments):
    third = moments.contrast(lambda skew, variance: skew * variance**1.5)
    d = DATA["y"] - DATA["y"].mean()
    assert third.se().item() == pytest.approx((d**3 - 3 * np.mean(d**2) * d).std(ddof=0) / 90**0.5)
    with pytest.raises(ts.SpecError, match=r"'varience', which names no earlier.*mean 'variance'"):
        moments.contrast(lambda skew, varience: skew)


@pytest.mark.parametrize(
    ("stage", "variance"), [("a", "est"), ("b", "est"), ("b", "fix"), (None, "est")]
)
def test_a_stages_sensitivity_has_the_standard_error_of_its_closed_form(stage, variance):
    spec = ts.Stages(
        a=ts.Stage(lambda obs, a: obs["w"] - a, 0.0, sample="other"),
        b=ts.Stage(lambda obs, b, a: obs["w"] * a**2 - b, 0.0),
        c=ts.Stage(lambda obs, c, a, b: obs["y"] * a * b + obs["x"] * b**2 - c * obs["w"], 0.0),
    )
    fit = spec.fit(DATA, samples={"other": OTHER})
    means = np.array([OTHER["w"].mean(), *DATA[["w", "y", "x"]].mean()])
    cov = np.pad(DATA[["w", "y", "x"]].cov(ddof=0) / 90, (1, 0))
    cov[0, 0] = OTHER["w"].var(ddof=0) / 60

    def c(a, b, m):
        return (m[2] * a * b + m[3] * b**2) / m[1]

    def slopes(m):
        b = (means if variance == "fix" else m)[1] * (means if variance == "fix" else m)[0] ** 2
        if stage == "a":
            return jnp.array([jax.grad(lambda a: c(a, m[1] * a**2, m))(m[0])])
        return jnp.array(jax.grad(c, (0, 1))(m[0], b, m)[stage == "b" :])

    gradient, found = jax.jacfwd(slopes)(means), fit.sensitivity_summary(variance, stage=stage)
    assert_allclose(found["estimate"], slopes(means), rtol=1e-9)
    assert_allclose(found["se"], np.diag(gradient @ cov @ gradient.T) ** 0.5, rtol=1e-8)
    test = fit.first_stage_test(variance, stage=stage).iloc[0]
    given = fit.given(*([stage] if stage else "ab"))
    assert test["share"] == pytest.approx(1 - (given.se() / fit.se()).item() ** 2)
    if stage:
        assert test["statistic"] == pytest.approx((found["estimate"] / found["se"]).item() ** 2)
    else:
        assert_allclose(fit.sensitivity[0], slopes(means), rtol=1e-9)


@pytest.mark.parametrize("member", ["theta", "first_stage", "kappa", "Q1", "Q2", "Q3", "n_first"])
def test_members_for_one_earlier_stage_point_to_stages(moments, member):
    with pytest.raises(ts.SpecError, match=r"2 earlier stages.*fit\.stages\['mean'\]"):
        getattr(moments, member)
    assert getattr(moments.stages["variance"], member) is not None


def test_a_pickle_keeps_the_stages_and_given_but_no_rows(moments):
    assert moments.stages["mean"].n == 90
    copy = pickle.loads(pickle.dumps(moments))
    pd.testing.assert_frame_equal(copy.given("mean").summary(), moments.given("mean").summary())
    with pytest.raises(ts.SpecError, match="needs the data"):
        copy.stages["mean"].influence()


def test_losses_defaults_and_keywords_name_stages_too(moments):
    def loss(obs, v, power=2, *, mean):
        return ((obs["y"] - mean) ** power - v) ** 2

    fit = ts.Stages(
        mean=ts.Stage(jax.jit(lambda obs, m: obs["y"] - m), 0.0),
        variance=ts.Stage(ts.from_loss(loss), 1.0),
        skew=ts.Stage(lambda obs, value, **earlier: skew(obs, value, **earlier), 0.0),
    ).fit(DATA)
    assert_allclose(fit.joint_cov(), moments.joint_cov(), rtol=1e-9)


def test_a_dropped_row_leaves_every_stage_of_its_sample():
    spec = ts.Stages(
        a=ts.Stage(lambda obs, a: obs["x"] - a, 0.0),
        b=ts.Stage(lambda obs, b: obs["x"] - b, 0.0, sample="other"),
        c=ts.Stage(lambda obs, c, a, b: obs["y"] - a - b - c, 0.0),
    )
    holes = DATA.assign(y=DATA["y"].where(DATA["r"]))
    with pytest.raises(ts.DataError, match=r"Stage 'c': data has missing values.*pass rows="):
        spec.fit(holes, samples={"other": OTHER})
    fit, lost = spec.fit(holes, samples={"other": OTHER}, missing="drop"), (~DATA["r"]).sum()
    assert fit.stages["a"].beta == pytest.approx(DATA["x"][DATA["r"]].mean())
    assert f"dropped: {lost} from a, 0 from b, {lost} from c" in repr(fit)


def test_a_stage_without_rows_has_the_fewest_df_of_the_earlier_ones():
    spec = ts.Stages(
        a=ts.Stage(lambda obs, a: obs["y"] - a, 0.0, sample="few"),
        b=ts.Known(1.0, 0.0),
        c=ts.Stage(lambda _, c, a, b: a + b - c, 0.0),
    )
    fit = spec.fit(samples={"few": DATA}, cluster="site")
    assert_allclose(fit.conf_int(), fit.stages["a"].conf_int() + 1)
    assert fit.given("a", "b").influence().empty

    def draw(key, n):
        return {"y": jax.random.normal(key, (n,))}

    options = {"grid": {"n_few": [4]}, "truth": {"c": 1}, "replicates": 4000, "progress": False}
    est = ts.simulate(spec, samples={"few": draw}, correction="HC1", **options).summary().iloc[1]
    assert est["coverage"] == pytest.approx(
        0.95, abs=3 * est["coverage_mcse"]
    )  # Student's, exactly


def test_noise_that_one_row_hides_is_reported_for_a_middle_stage():
    def levels(obs, f):
        return jnp.array([1 - obs["rare"], obs["rare"]]) * (obs["y"] - f)

    spec = ts.Stages(
        f=ts.Stage(levels, np.zeros(2)),
        p=ts.Stage(lambda obs, p, f: f[1] + obs["x"] - p, 0.0),
        q=ts.Stage(lambda obs, q: obs["x"] - q, 0.0),
    )
    with pytest.warns(UserWarning, match="variance of 'p' is too small"):
        spec.fit(DATA.assign(rare=DATA.index == 3))


def test_giving_every_earlier_stage_is_fix_even_beside_a_lone_row():
    def shifted(obs, b, theta):
        x = jnp.array([1, obs["rare"]])
        return x * (obs["y"] - x @ (b + 100 * theta))

    spec = ts.TwoStage(lambda obs, t: obs["y"] - t, shifted, 0.0, np.zeros(2))
    fit = spec.fit(DATA.assign(rare=DATA.index == 3), OTHER)
    assert_allclose(fit.given("first").se(), DATA["y"].drop(3).std(ddof=0) / 89**0.5)
    assert fit.first_stage_test()["p"].tolist() == [0, 0]


def mean(obs, m):
    return obs["y"] - m


def later(function, **options):
    return ts.Stages(first=ts.Stage(mean, 0.0, **options), then=ts.Stage(function, 0.0))


def centred(obs, m, first):
    return obs["y"] - first - m


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: later(lambda obs, m, frist: 0), "'frist', which names no earlier.*mean 'first'"),
        (lambda: later(lambda obs, m, then: 0), "'then', which names no earlier stage"),
        (lambda: later(lambda obs, first, m: 0), "second argument.*own parameter"),
        (
            lambda: ts.Stages(a=ts.Stage(lambda o, a, b: 0, 0), b=ts.Stage(mean, 0)),
            "Put 'b' before",
        ),
        (lambda: ts.Stage(centred, 0.0).fit(DATA), "'first', which names no earlier stage"),
        (lambda: ts.Stages(a=mean), "must be a ts.Stage"),
        (lambda: ts.Stages(a=ts.Known(1, 1)), "needs a Stage at the end"),
        (ts.Stages, "needs a Stage at the end"),
        (lambda: ts.Stage(mean, 0.0, sample=DATA), "sample= must be a name"),
        (lambda: later(centred, sample="past").fit(DATA), "the sample 'past', which is missing"),
        (lambda: later(centred, sample="past").fit(DATA, samples={"pats": OTHER}), "reads 'pats'"),
        (lambda: later(centred).fit(DATA, samples={"past": OTHER}), "No stage reads the sample"),
        (lambda: later(centred).fit(DATA, samples=OTHER), "samples= must be a dict"),
        (lambda: later(centred).fit(), "'first' reads the main sample, but no table"),
        (lambda: later(centred, rows="q").fit(DATA), "Stage 'first': rows='q' reads column 'q'"),
        (lambda: later(centred, rows=np.zeros(90)).fit(DATA), "'first': rows is False throughout"),
        (lambda: later(lambda o, m, first: [m, m]).fit(DATA), "'then': its function returns 2"),
        (lambda: later(lambda o, m, first: m**2 + 1).fit(DATA), "^Stage 'then': "),
        (lambda: MOMENTS.fit(DATA).given("skew"), "'skew', which is no earlier stage"),
    ],
)
def test_mistakes_are_named(run, message):
    with pytest.raises(ts.TwoStageError, match=message):
        run()


def test_one_table_given_as_two_samples_warns():
    with pytest.warns(UserWarning, match="same data is given as both samples"):
        later(centred, sample="past").fit(DATA, samples={"past": DATA})
