"""Tables, figures and the notebook display of a study."""

import re
import shutil
import subprocess
from html import escape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from markdown import markdown
from numpy.testing import assert_allclose

import twostage_jax as ts

AWKWARD = r"50% a_b & {c} #1 $2 <b>|*d* \e ~f^g"
NAMES = ["wide", AWKWARD, "[θ̂ ≥ −1]"]
LATEX = r"""\documentclass{article}\usepackage{booktabs,longtable}\pdfpagewidth=60cm
\begin{document}%s\end{document}"""


def mean(scale, limit=np.inf):
    def fit(y):
        estimate = y.mean() if y[0] < limit else np.nan
        return {"term": "mean", "estimate": estimate, "se": scale / np.sqrt(len(y))}

    return fit


def simulate(spec, **grid):
    draw = ts.from_numpy(lambda rng, n, mu, sd=1: rng.normal(mu, sd, n))
    options = {"replicates": 40, "truth": lambda mu: {"mean": mu}, "progress": False}
    return ts.simulate(spec, draw, grid=grid, **options)


@pytest.fixture(scope="module")
def study():
    spec = dict(zip(NAMES, [mean(1.2), mean(0.6), mean(1, limit=1)], strict=True))
    return simulate(spec, n=[10, 40], mu=[-0.5, 0.0, 0.5])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def rows_of(study, **values):
    rows = study.summary().query("variance == 'est'")
    return rows[(rows[list(values)] == pd.Series(values)).all(axis=1)]


def test_a_table_has_each_measure_with_its_error_and_counts_failures(study):
    table, rows = study.table(["bias", "coverage"], where={"n": 10}), rows_of(study, n=10)
    assert table.index.names == ["mu", "estimator"]
    assert list(table["failed"]) == [str(count) for count in rows["failed"]]
    assert rows["failed"].any()
    for measure in ("bias", "coverage"):
        shown = table[measure].str.extract(r"^(\S+) \((\S+)\)$").astype(float)
        assert_allclose(shown, rows[[measure, f"{measure}_mcse"]], atol=0.00501)


def test_values_go_side_by_side_and_digits_can_be_chosen(study):
    table = study.table("rmse", across="n", digits={"rmse": 4})
    (row,) = rows_of(study, n=40, mu=0.5, estimator="wide").itertuples()
    assert table.loc[(0.5, "wide"), ("rmse", 40)] == f"{row.rmse:.4f} ({row.rmse_mcse:.4f})"
    paired = study.table("power_difference", reference="wide", where={"n": 10, "mu": 0})
    assert list(paired["pairs"].astype(int) + paired["failed"].astype(int)) == [40] * 3


def test_labels_of_fractions_and_none():
    study = simulate(
        {"a": lambda y, tag: mean(1)(y)}, n=[9], mu=[1 / 3, 0.1 + 0.2], tag=[None, "b"]
    )
    lines = study.table("bias").to_markdown().splitlines()[2:6]
    labels = [[cell.strip() for cell in line.split("|")[1:3]] for line in lines]
    assert labels == [["0.3333", "None"], ["", "b"], ["0.3", "None"], ["", "b"]]
    assert len(study.table(where={"mu": 0.3})) == 2


def test_markdown_renders_labels_as_they_were_written(study, tmp_path):
    text = study.table("bias", where={"n": 10, "mu": 0}).to_markdown(tmp_path / "table.md")
    assert (tmp_path / "table.md").read_text(encoding="utf-8") == text
    html = markdown(text, extensions=["tables", "pymdownx.escapeall"])
    labels = re.findall(r"<tr>\n<td>(.*?)</td>", html)
    assert labels == [escape(name, quote=False) for name in NAMES]


def test_latex_escapes_labels(study):
    text = study.table("bias", where={"n": 10, "mu": 0}).to_latex(caption="$n$", label="a_b")
    assert r"50\% a\_b \& \{c\} \#1 \$2 $<$b$>$$|$*d* $\backslash$e $\sim$f\^{}g &" in text
    assert r"{}[$\hat{\theta}$ $\geq$ $-$1] &" in text
    assert r"\caption{$n$}\label{a_b}" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(study, tmp_path):
    tables = [
        study.table().to_latex(caption="All", longtable=True),
        study.table(["bias", "rmse"], across="estimator").to_latex(label="across"),
    ]
    (tmp_path / "paper.tex").write_text(LATEX % "".join(tables), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert result.returncode == 0, result.stdout


def test_the_display_escapes_labels_and_names_the_cells_that_it_shows(study):
    assert repr(study).startswith("Study(estimators=3, cells=6, replicates=40")
    assert "<b>|" not in study._repr_html_()
    assert "&lt;b&gt;|" in study._repr_html_()
    long = simulate({"a": mean(1)}, n=[7, 9], mu=np.arange(25))._repr_html_()
    assert "<th>n</th>" in long  # although all the rows shown have one n
    assert "first rows" in long


def test_each_estimator_has_a_line_and_keeps_its_colour(study):
    figure = study.plot("power", "mu")
    assert [panel.get_title() for panel in figure.axes] == ["mean\nn = 10", "mean\nn = 40"]
    for line, name in zip(figure.axes[1].lines, NAMES, strict=True):
        assert_allclose(line.get_xydata(), rows_of(study, n=40, estimator=name)[["mu", "power"]])
    colours = [line.get_color() for line in figure.axes[0].lines]
    alone = study.plot("power", "mu", where={"estimator": AWKWARD})
    assert len(set(colours)) == 3
    assert alone.axes[0].lines[0].get_color() == colours[1]
    figure.canvas.draw()  # the dollar sign is not read as mathematics


def test_a_nested_loop_follows_its_order(study):
    top, below = study.plot_nested_loop("rmse", order=["mu"]).axes
    expected = rows_of(study, estimator="wide").sort_values(["mu", "n"])["rmse"]
    assert_allclose(top.lines[0].get_ydata()[::2], expected)
    assert [text.get_text() for text in below.texts] == ["mu: -0.5, 0, 0.5", "n: 10, 40"]


def test_a_zip_plot_has_the_intervals_that_miss_on_top(study):
    cell = {"n": 10, "mu": 0.5, "estimator": AWKWARD}
    (panel,) = study.plot_zip(where=cell).axes
    covering, missing = (np.array(lines.get_segments()) for lines in panel.collections[:2])
    rows = study.replicates.query("n == 10 and mu == 0.5 and estimator == @AWKWARD")
    misses = rows.query("lower_est > 0.5 or upper_est < 0.5")[["lower_est", "upper_est"]]
    assert_allclose(np.sort(missing[..., 0], axis=0), np.sort(misses, axis=0))
    assert len(covering) + len(missing) == 40
    assert covering[..., 1].max() < missing[..., 1].min()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.table("rsme"), "rmse"),
        (lambda s: s.table("relative_efficiency"), "reference="),
        (lambda s: s.table(across="sd"), "across="),
        (lambda s: s.table(where={"n": 11}), "matches no cell"),
        (lambda s: s.table(term="treatment"), "'mean'"),
        (lambda s: s.plot("relative_bias", where={"mu": 0}), "NaN throughout"),
        (lambda s: s.plot_nested_loop(where={"n": 10, "mu": 0}), "only one"),
        (lambda s: s.plot_zip(top=20), "share of the intervals"),
    ],
)
def test_bad_requests_are_refused(study, call, message):
    with pytest.raises(ts.SpecError, match=message):
        call(study)
