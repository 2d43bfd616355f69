"""The search for a sample size, against formulas for the power."""

import jax
import numpy as np
import pytest
from scipy import stats

import twostage_jax as ts
from benchmarks.monte_carlo import MEAN, searched
from tests.simulation import means
from twostage_jax._simulation.size_search import Goal, Point, search


def draw(key, n, effect=0.3):
    return effect + jax.random.normal(key, (n,))


def sample_size(spec=MEAN, *draws, **options):
    defaults = {"term": "mean", "precision": 0.015, "progress": False}
    return ts.sample_size(spec, *(draws or [draw]), **defaults | options)


def test_it_agrees_with_the_formula_for_procova():
    plan = {"effect": 0.3, "correlation": 0.6, "power": 0.8}
    found = searched(**plan)
    assert abs(found["n"] - ts.procova_sample_size(sd=1, **plan).n) < 3 * found["n_mcse"] < 12
    assert found["power_mcse"] <= 0.005
    assert 0.8 <= found["power"] <= 0.805


def test_each_cell_and_estimator_has_its_own_one_sided_search_against_a_margin():
    spec = {"all": MEAN, "half": ts.Method(MEAN, look=0.5)}
    test = {"null": 0.2, "alternative": "less", "alpha": 0.025, "power": 0.9}
    found = sample_size(spec, grid={"effect": [0.0, 0.1]}, step=50, truth={"mean": 0}, **test)
    needed = (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) ** 2 / (0.2 - found["effect"]) ** 2
    needed *= found["estimator"].map({"all": 1, "half": 2})
    assert (abs(found["n"] - needed) < 3 * found["n_mcse"] + 50).all()
    assert (found["n"] % 50 == 0).all()
    assert list(found["coverage"] > 0.9) == [True, True, False, False]  # the truth given is 0


def test_a_small_first_sample_caps_the_power_unless_it_grows():
    functions, cell = (means.SPEC, means.draw, means.first_draw), {"effect": [0.3], "shift": [0]}
    with pytest.warns(UserWarning, match="cannot be reached.*max_n=4,000.*fixed size"):
        capped = sample_size(*functions, term="beta", grid=cell | {"n_first": [40]}, max_n=4000)
    assert not capped["reached"].item()
    assert np.isnan(capped["n"].item())
    limit = stats.norm.sf(1.96 - 0.3 * np.sqrt(40))
    assert abs(capped["power"].item() - limit) < 3 * capped["power_mcse"].item()
    grown = sample_size(*functions, term="beta", grid=cell, sizes={"n_first": lambda n: n}).iloc[0]
    assert abs(grown["n"] - 2 * 2.8**2 / 0.3**2) < 3 * grown["n_mcse"]
    assert grown["n_first"] == grown["n"]


def test_sizes_are_not_rounded_up_for_rounding_error_and_other_truths_are_left_alone():
    options = {"grid": {"effect": [9], "shift": [0]}, "truth": {"beta": 9, "other": 1}, "min_n": 50}
    functions, sizes = (means.SPEC, means.draw, means.first_draw), {"n_first": lambda n: 1.1 * n}
    assert sample_size(*functions, term="beta", sizes=sizes, **options)["n_first"].item() == 55


def test_a_failed_replicate_does_not_reject():
    def sure(y):
        return {"term": "mean", "estimate": 9 if y[0] > 0.3 else np.nan, "se": 1}

    with pytest.warns(UserWarning, match="replicates failed"):
        found = sample_size({"sure": sure}, max_n=20, precision=0.04).iloc[0]
    assert found["power"] == pytest.approx(1 - found["failed"] / found["replicates"])


@pytest.mark.parametrize("seed", range(5))
def test_the_search_ends_at_the_goal_for_any_rising_curve(seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        needed, rate, step = 10 ** rng.uniform(0.5, 5.5), rng.uniform(0.2, 2), rng.choice([1, 6])

        def power(n, needed=needed, rate=rate):
            return stats.norm.cdf((1.96 + stats.norm.ppf(0.8)) * (n / needed) ** rate - 1.96)

        searching = search(Goal(0.8, 1.96, 6400, 12, 60_000, step))
        n, count = next(searching)
        with pytest.raises(StopIteration) as end:  # noqa: PT012
            for _ in range(25):
                n, count = searching.send(Point(n, count, power(n), 0, n**-rate, 0, 0))
        point, reached, _ = end.value.value
        assert reached == (needed <= 60_000) == (point.power >= 0.8)
        assert point.power <= 0.805 or point.n == 12 or power(point.n - step) < 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"n": [10]}}, "leave it out"),
        ({"power": 80}, "power"),
        ({"replicates": 100}, "only one of the two"),
        ({"min_n": 11, "max_n": 11}, "No multiple"),
        ({"term": "maen"}, "'mean'"),
        ({"directory": "saved"}, "not saved"),
        ({"sizes": {"n_first": 4}}, "function"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ts.SpecError, match=message):
        sample_size(**options)
