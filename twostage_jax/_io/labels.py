"""Labels that a text file or a sheet does not mark as such: a region called NA, or site 007."""

import re
from collections.abc import Sequence

from twostage_jax._errors import warn

_CODE = re.compile(r"[A-Z]{2,5}")
_REGION = re.compile(r"\b(europ[ae]|asia|africa|america|oceania|pacific|emea|latam|apac)", re.I)
_CLOSED = re.compile(r"y|n|yes|no|true|false|m|f|male|female|[^a-z]*\d[^a-z]*", re.I)


def may_include_na(labels: Sequence[str]) -> bool:
    """False for answers, sexes, dates and ranges, among which NA can only be a missing value."""
    return not all(map(_CLOSED.fullmatch, labels))


def suggest_na(labels: Sequence[str]) -> bool:
    """Whether they are short codes or parts of the world, so that NA looks like one of them."""
    return all(map(_CODE.fullmatch, labels)) or any(map(_REGION.search, labels))


def warn_of_na(name: str, example: str) -> None:
    warn(
        f"In column {name!r}, NA is read as missing. If it is a label like {example!r}, name the "
        "column in text=."
    )


def warn_of_zeros(name: str) -> None:
    warn(
        f"Column {name!r} has codes with zeros in front, which are read as numbers, so a formula "
        "gives them one slope. If they are labels, name the column in text=."
    )
