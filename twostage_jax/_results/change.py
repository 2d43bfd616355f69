"""A linear change from the parameter that a stage was solved for to the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag


@dataclass(frozen=True, eq=False)
class Change:
    """The user's parameter is `matrix` times the one solved for, plus `shift`.

    The user's equations are `equations` times those that were solved. The `inverse` of `matrix` is
    given because inverting it numerically would lose digits.
    """

    matrix: np.ndarray
    inverse: np.ndarray
    equations: np.ndarray
    shift: np.ndarray

    @classmethod
    def of_columns(cls, matrix: np.ndarray, inverse: np.ndarray) -> "Change":
        """The change for a regression that was solved on the columns X · `matrix`."""
        return cls(matrix, inverse, inverse.T, np.zeros(len(matrix)))

    @classmethod
    def none(cls, size: int) -> "Change":
        eye = np.eye(size)
        return cls.of_columns(eye, eye)

    @classmethod
    def joined(cls, parts: Sequence["Change"]) -> "Change":
        """The change of a parameter whose flat vector holds the `parts` one after another."""
        if not any(part.matters for part in parts):
            return cls.none(sum(len(part.shift) for part in parts))
        blocks = zip(*((part.matrix, part.inverse, part.equations) for part in parts), strict=True)
        matrix, inverse, equations = (block_diag(*block) for block in blocks)
        return cls(matrix, inverse, equations, np.concatenate([part.shift for part in parts]))

    @property
    def matters(self) -> bool:
        """True unless it leaves the parameter as it is. The diagonal always holds ones."""
        return bool(np.count_nonzero(self.matrix) > len(self.matrix) or self.shift.any())

    def __call__(self, solved: Any) -> Any:
        return self.matrix @ solved + self.shift
