"""Columns that the command knows to hold labels, whatever they look like."""

from collections.abc import Collection, Sequence

from twostage_jax._errors import warn
from twostage_jax._tables.files.source import Source


def spelt_columns(
    sources: Sequence[Source], labels: Sequence[str], in_formulas: Collection[str]
) -> set[str]:
    """Those of `labels` that must stay as written, because numbers would not be the same labels.

    Zeros in front, as in 007, are kept too. The exception is a column that a formula uses, whose
    labels must match between files that may not both have the zeros.
    """
    spelt = set()
    for source in sources:
        names = [name for name in labels if source.has(name) and not source.is_typed]
        for name, column in zip(names, source.written(names), strict=True):
            if pair := column.alike:
                warn(
                    f"In {source.name}, column {name!r} holds labels, so {' and '.join(pair)} are "
                    "kept apart. If they are one, write them alike."
                )
            if pair or column.holds_lists or (column.has_leading_zeros and name not in in_formulas):
                spelt.add(name)
    return spelt
