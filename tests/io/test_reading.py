"""Files as people save them."""

import csv
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

import twostage_jax as ts
from twostage_jax._io import limits

CLEAN = pd.DataFrame(
    {
        "arm": ["Placebo", "Drug", "Placebo", "Drug"],
        "site": ["Zürich", "Oslo, east", None, 'a "b"; c'],
        "cells": [1200, 950, 0, 1234567],
        "cost": [1250.5, -0.125, np.nan, 3.0],
    }
)


def as_text(delimiter=",", mark=".", group="", gap="", pad="", end="\n", above=()):
    def cell(value):
        if pd.isna(value):
            return gap
        if not isinstance(value, str):
            value = f"{value:,}".translate({ord(","): group, ord("."): mark})
        return f"{pad}{value}{pad}"

    rows = [[*map(cell, row)] for row in [CLEAN.columns, *CLEAN.to_numpy()]]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=end).writerows(
        [*above, *rows[:3], *above[-1:], *rows[3:]]
    )
    return out.getvalue()


def test_every_combination_of_habits_reads_as_the_clean_table(read):
    rng = np.random.default_rng(0)
    habits = {
        "delimiter": [",", ";", "\t", "|"],
        "numbers": [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"), (".", "'")],
        "gap": ["", "NA", ".", "#N/A"],
        "pad": ["", " ", "\xa0"],
        "end": ["\n", "\r\n", "\r"],
        "above": [(), (["Week 12, final; v2"], []), (["Trial 7", "", "", ""], [""] * 4)],
        "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"],
    }
    for _ in range(300):
        chosen = {name: options[rng.integers(len(options))] for name, options in habits.items()}
        (mark, group), encoding = chosen.pop("numbers"), chosen.pop("encoding")
        text = as_text(mark=mark, group=group, **chosen)
        assert_frame_equal(read(text.encode(encoding)), CLEAN, obj=repr(text))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 2 has 'Zürich'.*encoding="):
        assert_frame_equal(read(as_text().encode("cp1252")), CLEAN)
    russian = "возраст,пол\n31,жен\n".encode("cp1251")
    with pytest.raises(ts.DataError, match="'возраст' in cp1251"):
        read(russian)
    assert read(russian, encoding="cp1251").to_dict("list") == {"возраст": [31], "пол": ["жен"]}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1,234;0,5\n", {}, [1.234, 0.5]),
        ("a;b\n1.234;0,5\n", {}, [1234, 0.5]),
        ('a,b\n"1,234",1.234\n', {}, [1234, 1.234]),
        ("a;b\n1,234;7\n", {"decimal": ","}, [1.234, 7]),
        ("sep=:\na:b\n−1e-3:１２\n", {}, [-0.001, 12]),
        ('a,b\n"12,34,567",1_000\n', {}, [1234567, "1_000"]),
        ("a,b\n007,NA\n", {"text": ["a", "B"]}, ["007", "NA"]),
        ("a,b\nTRUE,None\n", {}, [True, "None"]),
        ("a,b\n<65,10 mg\n", {}, ["<65", "10 mg"]),
        ("a,b\n12345678901234567891,=1+1\n", {}, ["12345678901234567891", "=1+1"]),
        ("a,2019\n1,2\n", {"header": 1}, [1, 2]),
        (",a\n0,5,\n", {}, [0, 5]),
        ("Age ,Bad\n5,1\n6,x\n7,2\n", {"columns": ["age"]}, [5]),
    ],
)
def test_cells(read, content, options, expected):
    assert read(content, **options).iloc[0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b\n1,2\n\n3,4O\n5,6\n", "column 'b' holds numbers, but row 6 holds '4O'"),
        ("a,b\n" + "".join(f"{i},{i} kg\n" for i in range(12)), "row 2 holds '0 kg' and 11 more"),
        ("a,b\n" + "1,<0.1\n" * 5 + "1,2\n1,3\n", "row 2 holds '<0.1' and 4 more"),
        ("a;b\n1,234;7\n", "row 2 holds '1,234', which is ambiguous"),
        ("a\tb\n950\t1\n1.234\t2\n", "row 3 holds '1.234', which is ambiguous"),
        ('a,b\n1.234,"1,2"\n', "row 2 holds '1.234', which is ambiguous"),
        ("a;b\n1,5;1\n2.5;2\n", "mixes decimal points and commas"),
        ("a,b\n1,2\n3,1,5\n4,5\n", "row 3 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "row 4 has 2 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "row 3 has a quotation mark"),
        ("site,y\na,1\nb,5\nMean,3\n", "last row, 4, looks like a total"),
        ("x,y\n" + "1,2\n" * 5 + "5,10\n", "last row, 7, looks like a total"),
        ("age y\n40 120\n50 130\n", "separated by spaces"),
        ("Baseline,Week 4\nage,y\n1,2\n3,4\n", "give header=2"),
        ("<html><table>", "HTML"),
        ("1,2\n3,4\n", "no clear header"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        ("a,b\n", "no rows below its header"),
        (" \n", "it is empty"),
        ("a,b\né,é\n".encode() + b"\xff,1\n", "line 3 is not valid UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "NUL byte"),
        (b"PAR1 and no more", "damaged"),
    ],
)
def test_what_cannot_be_read_names_its_cause(read, content, message):
    with pytest.raises(ts.DataError, match=rf"table\.csv.*{message}"):
        read(content)


def test_a_region_called_na(read):
    with pytest.warns(UserWarning, match="NA is read as missing.*'EU'"):
        assert read("region,y\nEU,1\nNA,2\n")["region"].isna().tolist() == [False, True]


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([[*CLEAN.columns], *CLEAN.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, None if pd.isna(cell) else cell)
    book.save(str(tmp_path / "old.xls"))
    assert_frame_equal(ts.read_table(tmp_path / "old.xls"), CLEAN)
    sheet.row(5).set_cell_error(2, "#DIV/0!")
    book.save(str(tmp_path / "old.xls"))
    with pytest.raises(ts.DataError, match="row 6 holds '#DIV/0!'"):
        ts.read_table(tmp_path / "old.xls")


def test_options_and_paths(read, tmp_path):
    with pytest.raises(ts.DataError, match=r"Did you mean 'BL\.PD'.*backticks"):
        read("BL.PD,y\n1,2\n", columns=["BL"])
    with pytest.raises(ts.DataError, match=r"no column 'cels'\. Did you mean 'cells'"):
        read(as_text(), columns=["cels"])
    with pytest.raises(ts.SpecError, match="sheet= does not apply"):
        read(as_text(), sheet="one")
    with pytest.raises(ts.SpecError, match="not a text encoding"):
        read(as_text(), encoding="windows")
    with pytest.raises(ts.DataError, match="No such file"):
        ts.read_table(tmp_path / "absent.csv")


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": pd.DataFrame.to_parquet,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": getattr(pyreadstat, "write_sas7bdat", None),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, monkeypatch, suffix):
    if WRITERS[suffix] is None:
        pytest.skip("this version of pyreadstat cannot write the format")
    path = tmp_path / f"Table.{suffix}"
    WRITERS[suffix](CLEAN.assign(arm=CLEAN["arm"] + " "), path)
    assert_frame_equal(ts.read_table(path), CLEAN, check_dtype=False, check_exact=True)
    WRITERS[suffix](CLEAN.assign(cells=["1", "2", "lost", "4"]), path)
    if suffix == "xlsx":
        with pytest.raises(ts.DataError, match="row 6 holds 'lost'"):
            ts.read_table(path)
    else:  # The format declares the column to be text.
        assert ts.read_table(path)["cells"].tolist() == ["1", "2", "lost", "4"]

    for name in ("TEXT_CELLS", "TYPED_CELLS"):
        monkeypatch.setattr(limits, name, 5)
    with pytest.raises(ts.DataError, match="limit of 5 cells"):
        ts.read_table(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ts.DataError, match="damaged"):
        ts.read_table(path)


def test_value_labels_and_declared_missing_values(tmp_path):
    table, path = pd.DataFrame({"arm": [2.0, 1, 2], "age": [40.0, 99, -1]}), tmp_path / "t.sav"
    labels = {"arm": {1: "Placebo", 2: "Drug"}, "age": {99: "refused"}}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"age": [-1]})
    with pytest.warns(UserWarning, match="'age' lacks a label.*refused"):
        found = ts.read_table(path)
    assert found["arm"].tolist() == ["Drug", "Placebo", "Drug"]
    np.testing.assert_equal(found["age"].to_numpy(), [40, 99, np.nan])
    assert ts.read_table(path, labels=False)["arm"].tolist() == [2, 1, 2]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"

    def saved(**options):
        book.save(path)
        return ts.read_table(path, **options)

    book.active.append(["Read this first"])
    data = book.create_sheet("data")
    for row in (
        ["x", "ok", "day"],
        [1.234, True, pd.Timestamp("2020-02-01")],
        ["2,5", False, None],
    ):
        data.append(row)
    expected = {"x": [1.234, 2.5], "ok": [True, False], "day": [pd.Timestamp("2020-02-01"), pd.NaT]}
    assert saved().to_dict("list") == expected
    book.copy_worksheet(data)
    with pytest.raises(ts.DataError, match="sheets 'data', 'data Copy'"):
        saved()
    data["A3"] = "=A2*2"
    with pytest.raises(ts.DataError, match="A3 holds a formula that was never calculated"):
        saved(sheet="data")


def test_large_files_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    with pytest.raises(ts.DataError, match="limit of 2,000,000,000 bytes"):
        ts.read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "TEXT_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "dense.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 100_000)
    with pytest.raises(ts.DataError, match="once unzipped"):
        ts.read_table(tmp_path / "dense.xlsx")


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ts.SpecError, match=r"needs pyreadstat.*twostage-jax\[files\]"):
        read(b"", "table.dta")
