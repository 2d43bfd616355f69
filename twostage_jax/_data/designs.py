"""A sampling design that is given by keyword: `cluster=`, `weights=` and `frequencies=`."""

from collections.abc import Mapping
from typing import Any

from twostage_jax._data.foreign import as_pandas
from twostage_jax._data.groups import column_names
from twostage_jax._data.sample import Sample
from twostage_jax._errors import SpecError, warn


def with_design(data: Any, design: Mapping[str, Any], subject: str) -> Any:
    """The main data as a `Sample`, or as it is if `design`, the keywords given, is empty."""
    if not design:
        return data
    if isinstance(data, Sample):
        raise SpecError(f"{subject} is a Sample, so give {next(iter(design))}= to the Sample.")
    return Sample(data, **design)


def carried_over(data: Any, design: Mapping[str, Any], subject: str) -> Any:
    """An independent sample with the parts of `design` that name its columns.

    A `Sample` keeps its own design. Arrays belong to the main data's rows, and never carry over.
    """
    names = {option: part for option, part in design.items() if isinstance(part, str)}
    if isinstance(data, Sample) or not names:
        return data
    available = column_names(as_pandas(data))
    for option, name in list(names.items()):
        if name not in available:
            del names[option]
            warn(
                f"{subject} has no column {name!r}, so {option}= does not apply to it. If that "
                "is right, say so by passing it as ts.Sample(table)."
            )
    return with_design(data, names, subject)
