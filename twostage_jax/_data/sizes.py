"""Factors with too many levels to be fitted, found before their matrix is built."""

import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from twostage_jax._data.columns import warn_if_rounded
from twostage_jax._data.frames import Frame
from twostage_jax._errors import DataError
from twostage_jax._memory import check_memory

_SMALL = 10**6
"""A matrix with fewer entries is cheap to build, and the solver says exactly what it cannot fit."""

_REMEDY = (
    "If it identifies patients or groups, leave it out, or pass it as cluster=. If it is a "
    "measurement, use it as a number. Otherwise merge its levels."
)


def check_levels(
    terms: Sequence[Sequence[str]],
    labels: Mapping[str, pd.Series],
    widths: Mapping[str, int],
    frame: Frame,
) -> None:
    """Refuse identifiers used as factors, and interactions with more columns than the rows can fit.

    `terms` lists the keys of each term's factors. `labels` has each row's level of the categorical
    factors, and `widths` the number of columns of the numeric ones.
    """
    rows, size = len(frame.rows), frame.size
    codes, counts = {}, {}
    for key, column in labels.items():
        codes[key], levels = pd.factorize(column, use_na_sentinel=False)
        counts[key] = len(levels)
        warn_if_rounded(levels, f"{frame.subject}, in the factor {key},")
        _refuse_identifier(f"the factor {key}", codes[key], frame, exact=True)
    reduced = {**widths, **{key: max(count - 1, 1) for key, count in counts.items()}}
    total, involving = 0, Counter[str]()
    for term in terms:
        width = math.prod(reduced[key] for key in term)
        factors = [key for key in term if key in codes]
        total += width
        involving.update({key: width // reduced[key] * counts[key] for key in factors})
        if len(factors) > 1 and rows * width >= _SMALL:
            cells = functools.reduce(_crossed, (codes[key] for key in factors))
            _refuse_identifier(f"the term {':'.join(term)}", cells, frame, exact=False)
            if math.prod(reduced[key] for key in factors) > max(cells.max() + 1, rows // 2):
                raise DataError(
                    f"{frame.subject} would give the term {':'.join(term)} {width:,} columns or "
                    f"more, but only {cells.max() + 1:,} combinations of its levels occur. Make "
                    "those one factor, merge levels, or leave the interaction out."
                )
    for key, width in involving.items():
        if width >= size and rows * width >= _SMALL:
            raise DataError(
                f"{frame.subject} has {size:,} rows, too few for the {width:,} columns of the "
                f"terms with the factor {key}. Leave out its interactions, or merge its levels."
            )
    if rows * total >= _SMALL:
        subject = f"{frame.subject} has {rows:,} rows, and the formula {total:,} columns. They"
        check_memory(16 * rows * total, subject, "Use fewer terms, or merge levels.")


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code from zero for each pair of codes that occurs."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _refuse_identifier(name: str, codes: np.ndarray, frame: Frame, exact: bool) -> None:
    """Refuse a large matrix if most rows have a level of their own, and if `exact`, any if all do.

    Fixed effects pass, since their levels have two rows or more, counting frequencies.
    """
    sizes = np.bincount(codes, frame.repeats)
    alone = int(np.sum(sizes == 1))
    is_large = len(codes) * len(sizes) >= _SMALL
    if (exact and alone == frame.size > 2) or (is_large and 2 * alone > frame.size):
        raise DataError(
            f"{frame.subject} has {len(sizes):,} levels of {name} in {frame.size:,} rows, and "
            f"{alone:,} of them have one row, as an identifier does. {_REMEDY}"
        )
