"""The figures hold the numbers of the tables."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twostage_jax as ts
from tests.models import PROCOVA, patients
from tests.simulation.means import simulate


@pytest.fixture(scope="module")
def study():
    return simulate(grid={"n": [20], "n_first": [40], "effect": [1.0, 0.0, 0.5], "shift": [0, 0.2]})


def test_intervals():
    fit = PROCOVA.fit(patients(1), patients(2))
    figure = fit.plot(level=0.9)
    assert len(figure.axes) == 3
    for panel, (_, row) in zip(figure.axes, fit.summary(0.9).iterrows(), strict=True):
        for line, v in zip(panel.lines, ("fix", "est"), strict=False):
            assert_allclose(line.get_xdata(), row[[f"lower_{v}", "estimate", f"upper_{v}"]])
    own, ax = plt.subplots()
    assert fit.contrast([[0, 1, 0], [1, 1, 0]], names=["$a^^$", "b"]).plot(ax=ax) is own
    assert len(ax.get_yticks()) == 2
    own.savefig(io.BytesIO())  # would fail on that name, read as mathematics


@pytest.mark.parametrize("measure", ["coverage", "power", "bias", "variance_ratio"])
def test_measures_and_their_bands(study, measure):
    figure = study.plot(measure)
    assert [panel.get_title() for panel in figure.axes] == ["beta\nshift = 0", "beta\nshift = 0.2"]
    rows = study.summary().query("shift == 0.2 and variance == 'fix'").sort_values("effect")
    panel = figure.axes[1]
    assert_allclose(panel.lines[0].get_xydata(), rows[["effect", measure]])
    lowest = panel.collections[0].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx((rows[measure] - 1.96 * rows[f"{measure}_mcse"]).min())


def test_a_single_value_gets_bars_side_by_side(study):
    panel = study.plot(x="n", where={"shift": 0, "effect": 1}).axes[0]
    assert [line.get_xdata()[0] for line in panel.lines[:2]] == [-0.1, 0.1]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["20"]


def test_one_panel_on_the_users_axes(study):
    figure, ax = plt.subplots()
    assert study.plot("power", "effect", by="shift", ax=ax) is figure
    assert [line.get_label() for line in ax.lines][1:3] == ["shift = 0, est", "shift = 0.2, fix"]
    for where in ({"shift": 0}, {"shift": [0]}, "shift < 0.1"):
        assert len(study.plot(where=where).axes) == 1
    with pytest.raises(ts.SpecError, match="this figure has 2"):
        study.plot(ax=ax)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "cover"}, "'coverage'"),
        ({"x": "efect"}, "Did you mean 'effect'"),
        ({"terms": "b"}, "which is no term"),
        ({"where": "n > 20"}, "matches no cell"),
        ({"where": "m > 20"}, "where= must be"),
    ],
)
def test_bad_options(study, options, message):
    with pytest.raises(ts.SpecError, match=message):
        study.plot(**options)


def test_the_power_curve():
    plan = {"effect": 0.3, "sd": 1, "dropout": 0.1}
    lines = ts.plot_power(correlation=[0.4, 0.7], **plan).axes[0].lines
    for line, r in zip(lines, (0, 0.4, 0.7), strict=False):
        n, power = line.get_xydata()[line.get_markevery()[0]]
        assert n == ts.procova_sample_size(correlation=r, **plan).n
        assert 0.8 <= power < 0.81
        assert (np.diff(line.get_ydata()) >= 0).all()


def test_without_matplotlib(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ts.SpecError, match=r"needs matplotlib.*\[plot\]"):
        study.plot()


def test_long_tick_labels_do_not_overlap():
    centres, spreads = [1e-3, -1e-3, 1e-3, 0, -2e5], [3e-4, 2e-3, 1e-5, 4e-3, 1e4]
    rows = np.random.default_rng(0).normal(centres, spreads, (100, 5))
    figure = ts.m_estimate(lambda row, means: row - means, np.zeros(5), rows).plot()
    figure.canvas.draw()
    for panel in figure.axes:
        low, high = panel.get_xlim()
        shown = [x for x in panel.get_xticklabels() if low <= x.get_position()[0] <= high]
        edges = np.ravel([label.get_window_extent().intervalx for label in shown])
        assert len(shown) >= 2
        assert (np.diff(edges) > 0).all()
