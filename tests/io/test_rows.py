"""No row is lost, made up or cut: quotation marks, headers, summary rows and truncated files."""

import bz2
import csv
import gzip
import io
import lzma
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import twostage_jax as ts
from twostage_jax._io import blocks, limits, summaries

RNG = np.random.default_rng(5)
TRIAL = pd.DataFrame(
    {
        "id": [f"P{i:02}" for i in range(24)],
        "arm": ["Sham", "Drug"] * 12,
        "age": RNG.integers(30, 80, 24),
        "y": RNG.normal(10, 2, 24).round(2),
    }
)
NUMBERS = TRIAL[["age", "y"]]
BY_ARM = TRIAL.groupby("arm")[["age", "y"]]
SUMMARIES = {
    "means by arm": BY_ARM.mean().reset_index().assign(id="Mean"),
    "totals by arm": BY_ARM.sum().reset_index().assign(id="Subtotal"),
    "mean and SD": NUMBERS.agg(["mean", "std"]).assign(arm=["Mean", "SD"]),
    "phrases": BY_ARM.mean().assign(arm=["Mean (Drug)", "Mean (Sham)"]),
    "range": NUMBERS.agg(["count", "min", "max"]).assign(id=["n", "Min", "Max"]),
    "an unknown word": BY_ARM.mean().reset_index().assign(id="Keskiarvo"),
    "no label": BY_ARM.mean().reset_index(),
    "sums, then more": NUMBERS.agg(["sum", "max"]),
}


@pytest.mark.parametrize("kind", SUMMARIES)
@pytest.mark.parametrize("gap", ["", "\n"])
def test_summary_rows_are_refused(read, kind, gap):
    below = SUMMARIES[kind].reindex(columns=TRIAL.columns).round(3)
    text = TRIAL.to_csv(index=False) + gap + below.to_csv(index=False, header=False)
    with pytest.raises(ts.DataError, match=f"row {26 + len(gap)} looks like a total"):
        read(text, columns=["y"])


@pytest.mark.parametrize("place", [0, 30])
@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    ("columns", "labels", "arms"),
    [
        (["id", "y"], {"id": "Total"}, ["Sham", "Drug"]),
        (["id", "age", "y"], {"id": "Yhteensä"}, ["Sham", "Drug"]),
        (["arm", "age"], {"arm": "Drug total"}, ["Drug"]),
        (["id", "arm", "y"], {"id": "Subtotal", "arm": "Sham"}, ["Sham"]),
    ],
)
def test_a_total_is_refused_wherever_it_stands(
    read, monkeypatch, place, is_long, columns, labels, arms
):
    monkeypatch.setattr(summaries, "_ALL_ROWS", 0 if is_long else 100)
    table = pd.concat([TRIAL] * 4).assign(id=[f"P{i}" for i in range(96)])
    total = pd.DataFrame([{**table[table["arm"].isin(arms)][["age", "y"]].sum(), **labels}])
    text = pd.concat([table[:place], total, table[place:]])[columns].round(2).to_csv(index=False)
    with pytest.raises(ts.DataError, match=f"row {place + 2} looks like a total"):
        read(text)


def test_a_total_score_for_each_subject_is_data(read):
    items = np.random.default_rng(0).integers(1, 6, (30, 5))
    scores = np.column_stack([items, items.sum(axis=1)]).ravel()
    table = pd.DataFrame({"id": np.arange(180) // 6, "item": [*"abcde", "Total"] * 30, "y": scores})
    assert_frame_equal(read(table[::-1].to_csv(index=False)), table[::-1].reset_index(drop=True))


def test_summary_rows_in_a_workbook(tmp_path):
    pd.concat([TRIAL, SUMMARIES["means by arm"]]).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(ts.DataError, match="row 26 looks like a total"):
        ts.read_table(tmp_path / "t.xlsx")
    assert len(ts.read_table(tmp_path / "t.xlsx", text=["id", "age", "y"])) == 26


@pytest.mark.parametrize(
    "labels", [("Partial", "Total"), ("Y", "N"), ("AML", "ALL"), ("Urea", "Total protein")]
)
def test_such_words_may_be_data(read, labels):
    table = TRIAL.assign(kind=np.repeat(labels, [20, 4]), note=["two\nlines"] + ["none"] * 23)
    assert_frame_equal(read(table.to_csv(index=False)), table)


@pytest.mark.parametrize(
    "notes",
    [
        ['"tired', "well", '3" scar'],
        ['"tired', "well", 'scar of 3"'],
        ['"', '"', "well"],
        ['"tired', "well", '"well, mostly"'],
    ],
)
@pytest.mark.parametrize("place", [0, 300])
@pytest.mark.parametrize("form", ["{i},1.5,{note}\n", "{note},{i},1.5\r\n"])
def test_stray_quotation_marks_hide_no_rows(read, notes, place, form):
    notes = ["well"] * place + notes + ["well"]
    text = "a,b,c\n" + "".join(form.format(i=i, note=note) for i, note in enumerate(notes))
    with pytest.raises(ts.DataError, match=f"row {place + 2} has a stray quotation mark"):
        read(text)


def test_stray_quotation_marks_beside_identifiers_alone(read):
    with pytest.raises(ts.DataError, match="row 2 has a stray quotation mark"):
        read('id,note\nS1,"tired\nS2,scar of 3"\nS3,well\n')


def test_quotation_marks_that_hide_nothing(read):
    assert read('a,b\n5,"dose\n10, then stop"\n')["b"][0] == "dose\n10, then stop"
    text = 'a,b\n1,3" scar\n2,"one, two\nthree, four"\n3, "x,y" \n4,"said ""no"""\n'
    assert read(text)["b"].tolist() == ['3" scar', "one, two\nthree, four", "x,y", 'said "no"']


@pytest.mark.parametrize("size", [40, 333, blocks.BLOCK])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_may_end_anywhere(read, monkeypatch, size, end):
    monkeypatch.setattr(blocks, "BLOCK", size)
    notes = ["plain", 'a "b"', "c, d", "e\r\nf", "Århus", "g\n\nh"]
    table = pd.DataFrame({"y": RNG.normal(size=300), "note": RNG.choice(notes, 300)})
    out = io.StringIO()
    rows = [table.columns, *table.to_numpy()[:250], [], ["", ""], *table.to_numpy()[250:]]
    csv.writer(out, lineterminator=end, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    text = out.getvalue()
    assert_frame_equal(read(text), table, check_exact=True)
    row = len(text.splitlines()) + 1
    with pytest.raises(ts.DataError, match=f"row {row} holds '1O'"):
        read(f"{text}1O,x{end}")
    with pytest.raises(ts.DataError, match=f"row {row} has 1 cells.*cut short"):
        read(f"{text}1.5")


def test_a_column_that_changes_far_down(read):
    """pandas gives a type to each stretch of rows, and here those differ."""
    rows = 300_000
    with pytest.raises(ts.DataError, match="holds numbers, but row 2 holds 'TRUE'"):
        read("a,b,c,d\n" + "TRUE,1,1,1\n" * 2**17 + "2,1,1,1\n" * rows)
    found = read("a,b,c,d\n" + "007,1,1,1\n" * 2**17 + "x,1,1,1\n" * rows)
    assert found["a"].value_counts().to_dict() == {"x": rows, "007": 2**17}


@pytest.mark.parametrize("body", ["A1,f,NA\nA2,m,3\nA3,m,4\n", "A1,f,low\nA2,m,mid\nA3,m,top\n"])
def test_a_header_that_lacks_a_name_is_not_taken_for_a_title(read, body):
    with pytest.raises(ts.DataError, match=r"no clear header.*header="):
        read("id,,y\n" + body)
    assert read("id,,y\n" + body, header=1).shape == (3, 3)


def test_row_names_from_r(read):
    found = read('"g"\t"y"\n"4"\t"u"\t0.5\n"9"\t"v"\t1.5\n')
    assert found.to_dict("list") == {"column_1": [4, 9], "g": ["u", "v"], "y": [0.5, 1.5]}
    assert [*read('"Trial","v2"\n"g","x","y"\n"u",1.5,2\n')] == ["g", "x", "y"]
    with pytest.raises(ts.DataError, match="row 2 has 3 cells"):
        read('"id","y"\n"a",2,5\n"b",3,1\n', header=1)


@pytest.mark.parametrize(
    ("cells", "cut"), [(["2.250"] * 12, "2.2"), (["Sham", "Drug"] * 6, "Sh"), (["5"] * 12, "")]
)
def test_text_cut_in_its_last_cell(read, cells, cut):
    text = "i,y\n" + "".join(f"7,{cell}\n" for cell in cells)
    assert len(read(text.rstrip())) == 12
    with pytest.warns(UserWarning, match="may have been cut short"):
        read(f"{text}7,{cut}")


@pytest.mark.parametrize(
    "content", [b'a,b\n1,"x y', "a,b\né,é\né,é".encode()[:-1], "a\n1".encode("utf-16")[:-1]]
)
def test_text_cut_in_a_quotation_or_a_character(read, content):
    with pytest.raises(ts.DataError, match="cut short"):
        read(content)


CODED = TRIAL.astype({"arm": "category"})
WRITERS = {
    "5.xpt": partial(pyreadstat.write_xport, TRIAL, file_format_version=5),
    "8.xpt": partial(pyreadstat.write_xport, TRIAL, file_format_version=8),
    "114.dta": partial(CODED.to_stata, version=114),
    "118.dta": partial(CODED.to_stata, version=118),
    "t.sav": partial(pyreadstat.write_sav, TRIAL),
    "t.zsav": partial(pyreadstat.write_sav, TRIAL, compress=True),
    "t.parquet": TRIAL.to_parquet,
    "t.xlsx": TRIAL.to_excel,
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files(read, tmp_path, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    assert len(read(content, name)) == 24
    for lost in (1, 9, 80, 160, 333):
        with pytest.raises(ts.DataError, match="cut short"):
            read(content[:-lost], name)


def test_a_transport_file_cut_between_rows_or_with_two_tables(read, tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"y": np.arange(30.0)}), tmp_path / "t.xpt")
    content = (tmp_path / "t.xpt").read_bytes()
    with pytest.raises(ts.DataError, match="should have 30 rows, but has 20"):
        read(content[:-80], "t.xpt")
    with pytest.raises(ts.DataError, match="more than one data set"):
        read(content + content[240:], "t.xpt")


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_files(read, library):
    with pytest.raises(ts.DataError, match="it is compressed"):
        read(library.compress(TRIAL.to_csv().encode())[:-9])


def test_limits_come_before_parsing(read, monkeypatch):
    monkeypatch.setattr(pd, "read_csv", None)
    content = ("x," * limits.COLUMNS + "x\n").encode() * 100
    tracemalloc.start()
    try:
        with pytest.raises(ts.DataError, match="limit of 20,000 columns"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < len(content)
    finally:
        tracemalloc.stop()
    monkeypatch.setattr(limits, "TEXT_CELLS", 99)
    with pytest.raises(ts.DataError, match="limit of 99 cells"):
        read(TRIAL.to_csv(index=False))


def test_the_table_can_be_changed(read):
    for width in (3, 150):
        table = read(pd.DataFrame(np.eye(width) / 4).add_prefix("x").to_csv(index=False))
        table.loc[0, "x0"], table["more"] = 2.5, 1
        assert table.iloc[0].sum() == 3.5
