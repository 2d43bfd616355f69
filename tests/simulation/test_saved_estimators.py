"""Several estimators, NumPy draws and rivals in a saved study."""

import json
import shutil
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twostage_jax as ts
from tests.simulation import means
from twostage_jax._simulation.saved import provenance
from twostage_jax._simulation.saved.edits import source_digest

MEAN = ts.Stage(lambda obs, mean: obs["y"] - mean, 0.0, names=["beta"])


@ts.from_numpy
def draw(rng, n, effect):
    return pd.DataFrame({"y": rng.normal(effect, 1, n)})


def median(data):
    return {"estimate": data["y"].median(), "se": 1.25 / np.sqrt(len(data))}


ALL = {"difference": means.SPEC, "half": ts.Method(MEAN, look=0.5, df=4), "median": median}


def simulate(spec, draw=draw, **options):
    return means.simulate(draw, spec=spec, **{"replicates": 10} | options)


def only(*names):
    return {name: ALL[name] for name in names}


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.replicates, expected.replicates, check_exact=True)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)


def saved_rows(folder):
    return len(pd.read_parquet(folder / "parts"))


def test_adding_an_estimator_runs_only_that_one(tmp_path, fitted):
    expected = simulate(ALL)
    simulate(only("difference"), directory=tmp_path)
    fitted.clear()
    simulate(only("difference", "half"), directory=tmp_path)
    assert sum(cells * replicates for _, cells, replicates in fitted) == 10
    fitted.clear()
    assert set(simulate(only("median"), directory=tmp_path).replicates["estimator"]) == {"median"}
    assert_same(simulate(ALL, directory=tmp_path), expected)
    assert not fitted
    assert saved_rows(tmp_path) == 30
    assert_same(ts.Study.load(tmp_path), expected)


def test_estimators_with_unequal_progress_are_paired_and_then_completed(tmp_path):
    simulate(ALL, directory=tmp_path)
    simulate(only("half"), directory=tmp_path, replicates=25)
    assert set(ts.Study.load(tmp_path).compare("median")["pairs"]) == {10}
    assert_same(simulate(ALL, directory=tmp_path, replicates=30), simulate(ALL, replicates=30))
    assert saved_rows(tmp_path) == 90


def test_a_dict_extends_a_study_of_one_unnamed_spec(tmp_path):
    simulate(means.SPEC, directory=tmp_path)
    with pytest.raises(ts.SpecError, match="none of"):
        simulate(only("half"), directory=tmp_path)
    assert_same(simulate(ALL, directory=tmp_path), simulate(ALL))
    assert saved_rows(tmp_path) == 30
    with pytest.raises(ts.SpecError, match="give simulate a dict"):
        simulate(means.SPEC, directory=tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"spec": {"half": ts.Method(MEAN, look=0.6)}},
        {"spec": {"half": ts.Method(MEAN, look=0.5, correction="HC1")}},
        {"spec": {"median": lambda data: median(data[1:])}},
        {"spec": {"median": lambda data: median(data) | {"df": 19}}},
        {"spec": ALL, "draw": ts.from_numpy(lambda rng, n: draw(rng, n, 0.6))},
        {"spec": {"new": MEAN}, "draw": ts.from_numpy(lambda rng, n: {"y": rng.normal(size=n)})},
        {"spec": {"new": MEAN}, "draw": means.draw},
    ],
    ids=["look", "correction", "rival", "df", "draw", "new name and draw", "new name and JAX draw"],
)
def test_other_work_is_never_mixed_in(tmp_path, options):
    expected = simulate(ALL, directory=tmp_path)
    with pytest.raises(ts.SpecError, match="another spec or draw"):
        simulate(directory=tmp_path, **options)
    assert_same(ts.Study.load(tmp_path), expected)


def contaminated(share, size):
    return ts.from_numpy(lambda rng, n: {"y": rng.normal(size=n) + size * (rng.random() < share)})


def test_an_edit_that_spares_the_first_replicate_is_noticed(tmp_path):
    first = [contaminated(0.3, size)(means.documented_keys(0, 0)[0], 20)["y"] for size in (3, 30)]
    np.testing.assert_array_equal(*first)
    for _ in range(2):
        simulate(means.SPEC, contaminated(0.3, 3), directory=tmp_path)
    with pytest.raises(ts.SpecError, match="other results"):
        simulate(means.SPEC, contaminated(0.3, 30), directory=tmp_path)
    with pytest.warns(UserWarning, match="an edit.*rarer cases"):
        simulate(means.SPEC, contaminated(0.3001, 3), directory=tmp_path)


def test_a_jax_draw_is_compared_although_only_a_rival_has_read_it(tmp_path):
    def rival(data):
        return {"estimate": data["y"].mean(), "se": 1}

    def clipped(key, n, effect):
        return {"y": means.draw(key, n, effect)["y"].clip(-9)}

    simulate({"rival": rival}, means.draw, directory=tmp_path)
    with pytest.raises(ts.SpecError, match="draws something else"):
        simulate({"rival": rival, "mean": MEAN}, clipped, directory=tmp_path)


def test_so_is_that_of_a_rival_without_a_name(tmp_path):
    rival = ts.Method(lambda data: {"estimate": data["y"].mean(), "se": 1})
    simulate(rival, means.draw, directory=tmp_path)
    with pytest.raises(ts.SpecError, match="draws something else"):
        simulate(
            rival, lambda key, n: {"y": means.draw(key, n, 0.5)["y"].clip(-9)}, directory=tmp_path
        )


@pytest.mark.parametrize(
    "source",
    [
        "SIZE = {}\ndef size(): return SIZE",
        "def size(): return {}",
        "class Base: value = {}\nclass Own(Base): pass\ndef size(): return Own().value",
        "class Own:\n @classmethod\n def value(cls): return {}\nsize = lambda: Own.value()",
        "import types\nown = types.SimpleNamespace(value={})\ndef size(): return own.value",
    ],
)
def test_an_edit_to_a_module_that_a_function_reads_is_noticed(source):
    def digest(size):
        module = types.ModuleType("scenarios")
        exec(source.format(size), vars(module))
        return source_digest(lambda rng: rng.normal(0, module.size()))

    assert digest(5) == digest(5) != digest(50)


def test_estimators_that_read_labels_can_be_added_and_left_out(tmp_path):
    @ts.from_numpy
    def labelled(rng, n, effect):
        return draw(rng, n, effect).assign(site=["a", "b", "c", "d"] * (n // 4))

    spec = {"rows": MEAN, "sites": ts.Method(MEAN, cluster="site")}
    for names in (["rows"], ["sites"], ["rows", "sites"], ["rows"]):
        simulate({name: spec[name] for name in names}, labelled, directory=tmp_path)
    assert_same(ts.Study.load(tmp_path), simulate(spec, labelled))


def test_an_estimator_that_is_left_with_another_truth_is_named(tmp_path):
    simulate({"old": median}, directory=tmp_path, truth={"beta": 0})
    with pytest.warns(UserWarning, match="'old' keeps the truth 0 for 'beta'.*gives 0.5"):
        simulate({"new": median}, directory=tmp_path, truth={"beta": 0.5})
    simulate({"old": median, "new": median}, directory=tmp_path, truth={"beta": 0.5})
    assert set(ts.Study.load(tmp_path).summary()["truth"]) == {0.5}


def test_a_single_spec_is_saved_in_the_first_format(tmp_path):
    simulate(means.SPEC, directory=tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 1


@pytest.mark.filterwarnings("ignore:After an upgrade")
def test_format_1_takes_another_estimator(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "study")
    before = ts.Study.load(folder).replicates
    options = {"grid": means.GRID | {"effect": [*before["effect"].unique()]}, "seed": 3}
    simulate(only("difference", "half"), means.draw, directory=folder, **options)
    after = ts.Study.load(folder).replicates.query("estimator == 'difference'")
    pd.testing.assert_frame_equal(after[before.columns].reset_index(drop=True), before)


@pytest.mark.filterwarnings("ignore:After an upgrade")
def test_format_3_loads_and_extends(tmp_path, monkeypatch):
    """Never write that directory again: it stands for what users have saved."""
    monkeypatch.setattr(provenance, "software", lambda: "a later release")
    folder = shutil.copytree(Path(__file__).with_name("format_3"), tmp_path / "study")
    rows = ts.Study.load(folder).replicates.set_index(["replicate", "estimator"])
    for replicate in range(10):
        key, first_key = means.documented_keys(0, replicate)
        y, past = draw(key, 20, 0.5)["y"], means.first_draw(first_key, 40, 0)["y"]
        expected = [y.mean() - past.mean(), y[:10].mean(), y.median()]
        np.testing.assert_allclose(rows.loc[replicate, "estimate"], expected)
    half = rows.xs("half", level="estimator")
    np.testing.assert_allclose(half.eval("(upper_est - estimate) / se_est"), 2.776445)  # 4 df
    extended = simulate(ALL, directory=folder, replicates=20)
    pd.testing.assert_frame_equal(extended.replicates, simulate(ALL, replicates=20).replicates)
