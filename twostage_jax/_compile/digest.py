"""Fingerprints as text that is the same in every process with the same versions."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Primitive

from twostage_jax._compile.traced import Interned

OPAQUE = "+callback"
"""Ends the digest of a function that calls back into Python, where a change cannot be seen."""


def digest(*fingerprints: Any) -> str:
    words = list(_words(fingerprints))
    opaque = any(word.startswith("primitive ") and word.endswith("_callback") for word in words)
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:24] + OPAQUE * opaque


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, Interned):
        yield from _words(value.value)
    elif isinstance(value, tuple | list):
        if len(value) == 2 and isinstance(value[0], str) and value[0] == "name":
            return  # what a jitted function is called
        yield f"({len(value)}"
        for item in value:
            yield from _words(item)
    elif isinstance(value, Primitive):
        yield f"primitive {value.name}"
    elif isinstance(value, bytes):
        yield hashlib.sha256(value).hexdigest()
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    else:
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
