"""Draw some replicates' samples in Python, and run rivals on them."""

import copy
from collections.abc import Collection, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from twostage_jax._errors import DataError, SpecError, TwoStageError, first_line
from twostage_jax._explain import BAD_INDEX, location
from twostage_jax._simulation.draws import Draw
from twostage_jax._simulation.grid import Cell
from twostage_jax._simulation.keys import replicate_keys
from twostage_jax._simulation.uncompiled.forms import Form
from twostage_jax._simulation.uncompiled.jax_draws import Misindexed
from twostage_jax._simulation.uncompiled.numpy_draws import generator
from twostage_jax._simulation.uncompiled.packing import Packer
from twostage_jax._simulation.uncompiled.rivals import Result, Rival

if TYPE_CHECKING:
    from twostage_jax._simulation.uncompiled.host import Host

_RIVALS = "Method rng"
"""The stream of keys for the generator that a rival may take."""


class _Drawn(NamedTuple):
    """By replicate: the sample as the draw returned it, and as a `Packer` does."""

    data: list[Any]
    forms: list[Form]
    vectors: list[np.ndarray]


class Samples:
    """The samples of some `replicates`, each drawn once, when it is first needed.

    Those named in `as_drawn` are also kept as the draw returned them, for rivals.
    """

    def __init__(
        self, host: "Host", large: bool, replicates: range, as_drawn: Collection[str] = ()
    ) -> None:
        self.host, self.large, self.replicates, self._as_drawn = host, large, replicates, as_drawn
        self._drawn: dict[Hashable, _Drawn] = {}

    def data(self, sample: str, cell: Cell) -> list[Any]:
        return self._of(sample, cell).data

    def forms(self, sample: str, cell: Cell) -> list[Form]:
        return self._of(sample, cell).forms

    def vectors(self, sample: str, cell: Cell) -> list[np.ndarray]:
        return self._of(sample, cell).vectors

    def fitted(self, rival: Rival, cell: Cell, replicates: range) -> list[Result | Exception]:
        """For each of the last `replicates`, a rival's result or the error that it raised."""
        samples = [self.data(sample, cell)[-len(replicates) :] for sample in rival.samples]
        found: list[Result | Exception] = []
        with self.host.lock:
            for words, *drawn in zip(self._keys(_RIVALS, replicates), *samples, strict=True):
                own = dict(zip(rival.samples, drawn, strict=True))
                try:
                    found.append(rival.fit(own, cell, partial(generator, words)))
                except Exception as error:
                    found.append(error)
        return found

    def _keys(self, stream: str, replicates: range) -> np.ndarray:
        return replicate_keys(self.host.seed, stream, self.large, replicates.start, replicates.stop)

    def _of(self, sample: str, cell: Cell) -> _Drawn:
        draw = self.host.draws[sample]
        if (key := draw.identity(cell)) not in self._drawn:
            with self.host.lock:
                self._drawn[key] = self._draw(draw, cell)
        return self._drawn[key]

    def _draw(self, draw: Draw, cell: Cell) -> _Drawn:
        host, sample, found = self.host, draw.sample, _Drawn([], [], [])
        function, keys = host.drawing(sample, cell), self._keys(sample, self.replicates)
        rows = None if sample in host.exact else cell[draw.size]
        packer = Packer(draw.subject, rows, host.labels)
        for replicate, words in zip(self.replicates, keys, strict=True):
            try:
                data = function(words)
                # Both are copies, made at once: a draw may fill in the same table again and again.
                if sample in self._as_drawn:
                    found.data.append(copy.deepcopy(data))
                if draw.in_numpy:
                    form, vector = packer(data)
                    found.forms.append(form)
                    found.vectors.append(vector)
            except Misindexed:
                where = place(cell, replicate, self.large)
                raise SpecError(f"In {where}, {draw.name} {BAD_INDEX}") from None
            except Exception as error:
                where = place(cell, replicate, self.large)
                kind = DataError if isinstance(error, DataError) else SpecError
                raise kind(f"In {where}, {draw.name} failed: {described(error)}") from error
        return found


def place(cell: Cell, replicate: int, large: bool) -> str:
    """Which data set a message is about."""
    if large:
        return f"block {replicate} of the large draw for the true values, in the cell {dict(cell)}"
    return f"replicate {replicate} of the cell {dict(cell)}"


def described(error: Exception) -> str:
    if isinstance(error, TwoStageError):
        return str(error)
    return f"{type(error).__name__}: {first_line(error).rstrip('.')}.{location(error)}"
