"""Each column is read by what it holds, and labels stay labels."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import twostage_jax as ts

WEIGHTS = ["3.125", "2.875", "4.250", "3.500", "2.625", "3.375"]
TICKED = ["1", "3", "1,3", "2", "1", "3"]


def lines(delimiter, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    cells = ([f'"{cell}"' if delimiter in cell else cell for cell in row] for row in rows)
    return "".join(delimiter.join(row) + "\n" for row in cells)


@pytest.mark.parametrize("delimiter", ",\t|")
def test_a_list_of_codes_leaves_its_neighbour_alone(read, delimiter):
    text = lines(delimiter, kg=WEIGHTS, causes=TICKED)
    assert read(text, columns=["kg"])["kg"].tolist() == [*map(float, WEIGHTS)]
    assert read(text, text=["causes"])["causes"].tolist() == TICKED
    with pytest.warns(UserWarning, match="row 4 holds '1,3', which is read as one number.*text="):
        read(text)


@pytest.mark.parametrize("delimiter", ",\t|")
@pytest.mark.parametrize("other", ["4,7", "0,25", "1.250,5", "12,34"])
def test_a_column_that_can_be_read_alone_is_never_read_otherwise(read, delimiter, other):
    text = lines(delimiter, kg=WEIGHTS, x=[other] * 6)
    with pytest.raises(ts.DataError, match=r"'3\.125', which is ambiguous.*column 'x'.*decimal="):
        read(text, columns=["kg"])
    assert read(text, columns=["kg"], decimal=".")["kg"][0] == 3.125


@pytest.mark.parametrize("other", [TICKED, ["4,7"] * 6, ["0", "1", "0,2", "1", "0", "0"]])
def test_what_may_be_a_list_makes_no_thousands_between_semicolons(read, other):
    with pytest.raises(ts.DataError, match=r"'3\.125', which is ambiguous"):
        read(lines(";", kg=WEIGHTS, x=other), columns=["kg"])


def test_a_reading_that_rests_on_another_column_is_told(read):
    with pytest.warns(UserWarning, match="column 'site' seems to have a decimal point.*as 45250"):
        assert read("pay\tsite\n45,250\t1.1\n")["pay"].tolist() == [45250]


def test_marks_are_found_beside_missing_codes_and_in_two_places(read):
    assert read("a;b\n74.630;0,25\n.A;0,5\n1.000;7,25\n")["a"][[0, 2]].tolist() == [74630, 1000]
    with pytest.raises(ts.DataError, match="ambiguous"):
        read("a\tb\n30.772\t2,158\n78.454\t4,83\n12.001\t5,125\n5.250\t3,25\n.\t1,125\n")


def test_text_cells_of_a_workbook_are_not_swayed_either(tmp_path):
    book = openpyxl.Workbook()
    for row in [("kg", "causes"), *zip(WEIGHTS, TICKED, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert ts.read_table(tmp_path / "t.xlsx", columns=["kg"])["kg"][0] == 3.125


@pytest.mark.parametrize("labels", [["2.1", "2.9", "2.10"], ["7", "12", "007"]])
@pytest.mark.parametrize("form", ["{}", '"{}"', " {} "])
def test_labels_that_become_one_number_are_told(read, labels, form):
    text = lines(",", site=[*map(form.format, labels)], y=["1", "2", "3"])
    with pytest.warns(UserWarning, match=f"{labels[0]} and {labels[2]} are read as one.*text="):
        read(text)
    assert read(text, text=["site"])["site"].tolist() == labels


@pytest.mark.parametrize("first", [2**53, -(2**53) - 1, 2**63, 10**25])
@pytest.mark.parametrize("more", [[], [""]])
def test_long_identifiers_stay_apart(read, first, more):
    cells = [str(first), str(first + 1), *more]
    found = read(lines(",", id=cells, y=["1"] * len(cells)))["id"]
    assert found.fillna("").tolist() == cells


def test_many_labels_with_a_few_numbers_and_the_reverse(read):
    hashes = [f"{value:06x}" for value in np.random.default_rng(0).integers(2**24, size=3000)]
    assert read(lines(",", id=hashes, y=["1"] * 3000))["id"].tolist() == hashes
    cells = [*map(str, range(2999)), "NULL"]
    assert read(lines(",", id=hashes, y=cells))["y"].isna().tolist() == [False] * 2999 + [True]
    with pytest.raises(ts.DataError, match="row 3001 holds 'NIL'"):
        read(lines(",", id=hashes, y=[*cells[:-1], "NIL"]))


def test_long_identifiers_beside_a_null_in_parquet(tmp_path):
    pq.write_table(pa.table({"id": [2**60, 2**60 + 1, None], "n": [1, 2, None]}), tmp_path / "t")
    found = ts.read_table(tmp_path / "t")
    assert found["id"].tolist()[:2] == [2**60, 2**60 + 1]
    np.testing.assert_equal(found["n"].to_numpy(), [1, 2, np.nan])


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "mac_roman", "utf_8"])
def test_declared_text_stands_under_any_name_of_an_encoding(tmp_path, encoding):
    cells = ["1998", "2004", "2004-07", "007", "1.10"]
    pyreadstat.write_xport(pd.DataFrame({"ONSET": cells}), tmp_path / "t.xpt")
    assert ts.read_table(tmp_path / "t.xpt", encoding=encoding)["ONSET"].tolist() == cells
    with pytest.raises(ts.DataError, match="encoding="):
        ts.read_table(tmp_path / "t.xpt", encoding="western")


@pytest.mark.parametrize("suffix", ["xpt", "sav", "dta", "parquet"])
def test_declared_text_may_be_na(tmp_path, suffix):
    write = {
        "xpt": pyreadstat.write_xport,
        "sav": pyreadstat.write_sav,
        "dta": pyreadstat.write_dta,
    }
    cells, path = ["NA", "Europe", "N/A", ""], tmp_path / f"t.{suffix}"
    write.get(suffix, pd.DataFrame.to_parquet)(pd.DataFrame({"REGION": cells, "y": 1.0}), path)
    with pytest.warns(UserWarning, match="'NA' is kept as a label"):
        found = ts.read_table(path)["REGION"]
    assert found.equals(ts.read_table(path, text=["REGION"])["REGION"])
    assert (found[:3].tolist(), found.isna().sum()) == (cells[:3], 1)


@pytest.mark.parametrize(
    "body", ["Europe,1\nNA,NA\n", "Sodium,1\nNA,2\n", '"Sodium",1\n"NA",NA\n', "Sodium,1\n NA,2\n"]
)
def test_na_that_may_be_a_label_is_told(read, body):
    with pytest.warns(UserWarning, match="'g', NA is read as missing.*text="):
        read("g,y\n" + body)
    assert read("g,y\n" + body, text=["g"])["g"][1] == "NA"


@pytest.mark.parametrize("body", ['"EU",1\nNA,2\n', "never,1\nNA,NA\n", "Yes,1\nNA,2\n"])
def test_na_that_is_plainly_missing(read, body):
    assert read("g,y\n" + body)["g"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("delimiter", "y", "other"),
    [
        (";", ["1.234", "2.345", "987"], ["03.2020", "11.2021", "12.2020"]),
        ("\t", ["1,234", "2,345", "1,987"], ["250,401", "3,41", "0,2"]),
    ],
)
def test_a_neighbour_never_sets_the_scale_in_silence(read, delimiter, y, other):
    text = lines(delimiter, y=y, other=other)
    with pytest.warns(UserWarning, match=r"column 'other' seems to have.*read as 1\.234"):
        read(text, columns=["y"])
    assert read(text, columns=["y"], decimal="," if delimiter == ";" else ".")["y"][0] == 1234


def test_padded_codes_that_recur_are_told(read):
    text = lines(",", id=["01", "02", "03", "04"], site=["001", "010"] * 2)
    with pytest.warns(UserWarning, match="'site' has codes with zeros in front.*text="):
        assert read(text)["site"].tolist() == [1, 10, 1, 10]
