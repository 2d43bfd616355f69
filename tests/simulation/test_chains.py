"""Simulating chains of stages, against closed forms and against `fit`."""

import hashlib
from concurrent.futures import Executor, Future

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twostage_jax as ts


def draw(key, n, shift=0.0):
    y = shift + jax.random.normal(key, (n,))
    return {"y": y, "low": y < shift + 1}


def plain(key, n):
    return {"y": 1 + jax.random.normal(key, (n,))}


SPEC = ts.Stages(
    a=ts.Stage(lambda obs, a: obs["y"] - a, 0.0, sample="history"),
    b=ts.Stage(lambda obs, b, a: obs["y"] * a - b, 0.0, rows="low"),
    c=ts.Stage(lambda obs, c, b: obs["y"] + b - c, 0.0, sample="survey"),
    d=ts.Stage(lambda obs, d: obs["y"] - d, 0.0, sample="first"),
    e=ts.Stage(lambda obs, e, a, c, d: obs["y"] + a * c - d - e, 0.0),
)
GRID = {"n": [30], "n_history": [20, 25], "n_survey": [15], "n_first": [12], "shift": [0.0, 1.0]}


def simulate(spec=SPEC, **options):
    defaults = {"grid": GRID, "replicates": 10, "truth": {"e": 0.0}, "progress": False}
    return ts.simulate(
        spec, draw, plain, samples={"history": plain, "survey": draw}, **defaults | options
    )


def documented_key(sample, replicate):
    hashed = int.from_bytes(hashlib.sha256(sample.encode()).digest()[:4], "big")
    stream = {"data": 0, "first": 1}.get(sample, 2**31 + 2 * (hashed % 2**30))
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(0), stream), replicate)


def test_a_replicate_is_the_fit_of_its_samples():
    for _, row in simulate().replicates.iloc[[3, 18, 39]].iterrows():
        keys = {
            s: documented_key(s, row["replicate"]) for s in ("data", "history", "survey", "first")
        }
        samples = {
            "history": plain(keys["history"], row["n_history"]),
            "survey": draw(keys["survey"], 15, row["shift"]),
            "first": plain(keys["first"], 12),
        }
        fit = SPEC.fit(draw(keys["data"], 30, row["shift"]), samples=samples)
        columns = ["estimate", "se_fix", "se_est"]
        assert_allclose(row[columns].astype(float), fit.summary()[columns].iloc[0], rtol=1e-10)


class Elsewhere(Executor):
    """Not a pool of threads, so tasks are packed as for another process."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_a_chain_is_saved_resumed_and_sent_to_workers(tmp_path):
    simulate(replicates=4, directory=tmp_path)
    simulate(directory=tmp_path, executor=Elsewhere())
    pd.testing.assert_frame_equal(ts.Study.load(tmp_path).replicates, simulate().replicates)
    swapped = ts.Stages(
        a=ts.Stage(lambda obs, a: obs["y"] - a, 0.0, sample="history"),
        c=ts.Stage(lambda obs, c: obs["y"] - c, 0.0, sample="survey"),
        d=ts.Stage(lambda obs, d: obs["y"] - d, 0.0, sample="first"),
        e=ts.Stage(lambda obs, e, a, c, d: obs["y"] + a * c - d - e, 0.0),
    )
    with pytest.raises(ts.SpecError, match="made with another spec"):
        simulate(swapped, directory=tmp_path)


def test_a_known_is_redrawn_so_that_est_covers_and_fix_does_not(tmp_path):
    def run(variance, **options):
        spec = ts.TwoStage(lambda o, t: 0, lambda obs, b, t: obs["y"] - t - b, 0.0, 0.0)
        known = ts.Known(3.0, variance)
        return ts.simulate(spec, plain, known, grid={"n": [100]}, progress=False, **options)

    fix, est = (
        row for _, row in run(0.03, replicates=4000, directory=tmp_path).summary().iterrows()
    )
    assert est["truth"] == pytest.approx(-2, abs=4 * est["truth_mcse"])
    assert est["empirical_se"] == pytest.approx(0.2, abs=3 * est["empirical_se_mcse"])
    assert est["coverage"] == pytest.approx(0.95, abs=3 * est["coverage_mcse"])
    assert fix["coverage"] == pytest.approx(0.676, abs=3 * fix["coverage_mcse"])  # P(|z| < 0.99)
    with pytest.raises(ts.SpecError, match="made with another spec"):
        run(0.04, directory=tmp_path)


def test_one_stage_alone_and_a_chain_without_data():
    stage = ts.Stage(lambda obs, m: obs["y"] - m, 0.0)
    found = ts.simulate(stage, plain, grid={"n": [9]}, truth={"beta": 1}, progress=False).replicates
    y = plain(documented_key("data", 999), 9)["y"]
    assert_allclose(found.iloc[-1][["estimate", "se_est"]].astype(float), [y.mean(), y.std() / 3])
    total = ts.Stages(
        a=ts.Known(1, 9), b=ts.Known(2, 16), c=ts.Stage(lambda _, c, a, b: a + b - c, 0)
    )
    est = ts.simulate(total, grid={"study": ["one"]}, progress=False).summary().iloc[1]
    assert (est["truth"], est["model_se"]) == pytest.approx((3, 5))
    assert est["empirical_se"] == pytest.approx(5, abs=3 * est["empirical_se_mcse"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"n": [9], "n_first": [9], "n_survey": [9]}}, "needs a column 'n_history'"),
        ({"first_rows": "low"}, "Give each Stage its rows="),
        ({"spec": ts.Stage(lambda obs, m: m, 0.0)}, "No stage reads the sample 'history'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ts.SpecError, match=message):
        simulate(**options)


def test_specs_that_differ_only_in_labels_keep_their_own():
    for name in "uv":
        spec = ts.Stages(
            a=ts.Stage(lambda obs, a: obs["y"] - a, 0.0, sample="first", names=[f"first {name}"]),
            b=ts.Stage(lambda obs, b, a: obs["y"] - a - b, 0.0, names=[name]),
        )
        grid, data = {"n": [9], "n_first": [8]}, [plain(jax.random.key(0), n) for n in (9, 8)]
        study = ts.simulate(spec, plain, plain, grid=grid, truth={name: 0}, progress=False)
        assert set(study.replicates["term"]) == {name}
        terms = spec.fit(data[0], samples={"first": data[1]}).joint_cov().index
        assert terms.tolist() == [("a", f"first {name}"), ("b", name)]


def test_a_missing_draw_is_named():
    with pytest.raises(ts.SpecError, match=r"sample 'history'.*samples=\{'history': draw\}"):
        ts.simulate(SPEC, draw, grid=GRID)
