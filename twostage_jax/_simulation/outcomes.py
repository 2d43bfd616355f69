"""Replicates' results, and keeping them in memory. Each cell's are filed under a number."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

NOT_RUN = -1
"""The status of a replicate that a store does not have."""

REPLICATES_PER_BLOCK = 2**16
_VALUES_PER_READ = 2**22


class Outcomes(NamedTuple):
    """Results by replicate (axis 0) and reported term (axis 1). `df` is the default df."""

    estimate: np.ndarray
    se_fix: np.ndarray
    se_est: np.ndarray
    df: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray) -> "Outcomes":
        """From a vector per replicate, on the last axis, with the fields in this order."""
        estimate, se_fix, se_est = np.split(vectors[..., :-2], 3, axis=-1)
        return cls(estimate, se_fix, se_est, vectors[..., -2], vectors[..., -1].astype(np.int8))


def outcome_width(terms: int) -> int:
    """The length of the vector that holds one replicate's `Outcomes`."""
    return 3 * terms + 2


class Extent(NamedTuple):
    """How many replicates a cell has or should have, its terms, and which of them are ratios.

    After a `learned` first stage there is no V_est.
    """

    replicates: int
    terms: Sequence[str]
    ratios: Sequence[str]
    learned: bool

    @property
    def width(self) -> int:
        return outcome_width(len(self.terms))

    def blank(self, count: int) -> np.ndarray:
        return np.full((count, self.width), NOT_RUN, float)


class Piece(NamedTuple):
    """`vectors[i, j]` is replicate `start + j` of the cell numbered `numbers[i]`."""

    numbers: Sequence[int]
    start: int
    vectors: np.ndarray


class Store(Protocol):
    def read(self, wanted: Mapping[int, Extent], start: int, stop: int) -> list[np.ndarray]:
        """The vectors of each cell from `start`, up to `stop` or its extent."""


class InMemory:
    def __init__(self, extents: Mapping[int, Extent], source: Store | None = None) -> None:
        if source is None:
            vectors = [extent.blank(extent.replicates) for extent in extents.values()]
        else:
            most = max(extent.replicates for extent in extents.values())
            vectors = source.read(extents, 0, most)
        self._vectors = dict(zip(extents, vectors, strict=True))

    def keep(self, pieces: list[Piece]) -> None:
        for numbers, start, vectors in pieces:
            for number, new in zip(numbers, vectors, strict=True):
                self._vectors[number][start : start + len(new)] = new

    def read(self, wanted: Mapping[int, Extent], start: int, stop: int) -> list[np.ndarray]:
        return [self._vectors[n][start : min(stop, e.replicates)] for n, e in wanted.items()]


def blocks(
    store: Store, extents: Mapping[int, Extent], most: int | None = None
) -> Iterator[tuple[int, Outcomes]]:
    """The finished replicates of each cell, in order and in blocks, with bounded memory.

    The blocks do not depend on how the work was done, so neither does any sum over them.
    """
    longest = max((extent.replicates for extent in extents.values()), default=0)
    longest = min(longest, most or longest)
    widest = max((extent.width for extent in extents.values()), default=1)
    length = max(min(longest, REPLICATES_PER_BLOCK), 1)
    numbers, together = list(extents), max(_VALUES_PER_READ // (length * widest), 1)
    for first in range(0, len(numbers), together):
        wanted = {number: extents[number] for number in numbers[first : first + together]}
        for start in range(0, longest, length):
            found = store.read(wanted, start, start + length)
            for number, vectors in zip(wanted, found, strict=True):
                yield number, Outcomes.of(vectors[vectors[:, -1] != NOT_RUN])


def size_in_bytes(extents: Mapping[int, Extent]) -> int:
    return 8 * sum(extent.replicates * extent.width for extent in extents.values())
