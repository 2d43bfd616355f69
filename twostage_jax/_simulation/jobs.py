"""A job: the replicates of one estimator in one cell."""

from collections.abc import Mapping
from typing import NamedTuple

from twostage_jax._simulation.estimators import Name
from twostage_jax._simulation.grid import Cell, Identity
from twostage_jax._simulation.outcomes import Extent
from twostage_jax._simulation.program import Call

EVIDENCE = "~"
"""In a digest, comes between what is traced and the hash of what Python functions returned."""


class Company(NamedTuple):
    """Estimators that are planned together in one cell, so that they share each data set.

    A `large` one finds true values, and its replicates are the blocks of a very large draw.
    """

    cell: Identity
    names: tuple[Name, ...]
    large: bool


class Job(NamedTuple):
    """The replicates of one estimator in one cell, and the compiled `calls` that compute them.

    The last call gives the results, from those of the others. A rival has no calls.
    `held` has how many numbers each sample has that Python code draws or reads, by the sample's
    identity, and `evidence` is a hash of what that code returns.
    """

    cell: Cell
    calls: tuple[Call, ...]
    extent: Extent
    company: Company
    held: Mapping[tuple[str, Identity], int]
    evidence: str

    @property
    def large(self) -> bool:
        return self.company.large

    @property
    def digest(self) -> str:
        """What is computed, apart from the cell's numbers. It is the same in any process.

        It covers the whole company, so a saved study records that of the job planned alone.
        """
        traced = " ".join(call.program.digest for call in self.calls)
        return traced + (self.evidence and EVIDENCE + self.evidence)
