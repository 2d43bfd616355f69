"""Formats that state their columns' types: Parquet, SAS, Stata and SPSS."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from twostage_jax._errors import listing, warn
from twostage_jax._extras import require
from twostage_jax._tables.files import limits

# Not pandas' own readers: it reads a transport file's 0 as 5.4e-79.
READERS = {
    ".xpt": "read_xport",
    ".sas7bdat": "read_sas7bdat",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}


def read_parquet(path: Path) -> pd.DataFrame:
    with require("pyarrow.parquet", "files", "Reading a Parquet file").ParquetFile(path) as file:
        _check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read().to_pandas()
    return table.reset_index(drop=not any(table.index.names))


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """The table, and each column's labels by value."""
    library = require("pyreadstat", "files", "Reading a SAS, Stata or SPSS file")
    read = getattr(library, READERS[path.suffix.lower()])
    about = read(str(path), metadataonly=True, encoding=encoding)[1]
    # A transport file does not state its rows.
    rows = about.number_rows or path.stat().st_size // 8 // max(about.number_columns, 1)
    _check_shape(rows, about.number_columns)
    table, about = read(str(path), encoding=encoding)
    return table, about.variable_value_labels


def labelled(column: pd.Series, labels: Mapping[Any, str], file: str) -> pd.Series:
    """Categories if every value has a label of its own. Otherwise the numbers stand."""
    values = sorted(column.dropna().unique().tolist())
    named = {value: labels[value].strip() for value in values if value in labels}
    if named and len(set(named.values())) == len(values):
        return column.map(named).astype(pd.CategoricalDtype(list(named.values())))
    if named:
        warn(
            f"In {file}, column {column.name!r} lacks a label of its own for some value, so it "
            f"is read as numbers. Check that none of these means missing: "
            f"{listing(named.items(), 4)}."
        )
    return column


def _check_shape(rows: int, columns: int) -> None:
    limits.check_size(columns, limits.COLUMNS, "columns")
    limits.check_size(rows * columns, limits.TYPED_CELLS, "cells")
