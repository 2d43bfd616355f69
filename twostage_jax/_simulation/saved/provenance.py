"""Refuse to add to a directory that another seed, spec or draw function filled."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from twostage_jax._compile.digest import OPAQUE
from twostage_jax._errors import SpecError, TwoStageError, warn
from twostage_jax._simulation.outcomes import Outcomes, Piece
from twostage_jax._simulation.runner import Runner
from twostage_jax._simulation.saved.manifest import Manifest, Record
from twostage_jax._simulation.saved.parts import Parts

_RECHECKED_REPLICATES, _RECHECKED_BLOCKS = 32, 1
_ADVICE = "Nothing was changed. Use another directory, or Study.load to read this one."


@functools.cache
def software() -> str:
    """Digests are comparable only while this is the same."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    return f"jax {jax.__version__}, twostage_jax {source.hexdigest()[:12]}"


def check_settings(folder: Path, saved: Mapping[str, Any], asked: Mapping[str, Any]) -> None:
    for name, value in asked.items():
        same = set(saved[name]) == set(value) if name == "columns" else saved[name] == value
        if not same:
            raise SpecError(
                f"{folder} holds a study with {name}={saved[name]!r}, not {value!r}. {_ADVICE}"
            )


def check_functions(folder: Path, manifest: Manifest, parts: Parts, runner: Runner) -> None:
    """Trace every saved cell again, asked for or not, and compare digests.

    Where they cannot tell, after an upgrade or behind a callback, compare some results instead.
    """

    def refusal(record: Record, reason: str) -> SpecError:
        return SpecError(
            f"{folder} was made with another spec or draw function: in the cell "
            f"{dict(record.cell)}, {reason} {_ADVICE}"
        )

    doubtful, saved = {}, {number: manifest.records[number] for number in sorted(parts.numbers)}
    for number, record in sorted(saved.items(), key=lambda item: item[0] < 0):
        large = number < 0
        count = _RECHECKED_BLOCKS if large else _RECHECKED_REPLICATES
        try:
            # As it was traced then: other cells decide whether a column is traced.
            planner = replace(runner.planner, traced=frozenset(record.traced))
            job = planner.job(record.cell, count, large)
        except (TwoStageError, TypeError, ValueError) as error:
            raise refusal(record, f"these ones fail. {error}") from None
        changed, extent = job.digest != record.digest, job.extent
        same_terms = (extent.terms, extent.ratios, extent.learned) == record.extent[1:4]
        if not same_terms or (changed and record.software == software()):
            raise refusal(record, "these ones compute something else.")
        if changed or OPAQUE in job.digest:
            doubtful[number] = job

    ranges = {
        number: [parts.earliest(number)[: job.extent.replicates]]
        for number, job in doubtful.items()
    }

    def compare(pieces: list[Piece]) -> None:
        for piece in pieces:
            wanted = {number: saved[number].extent for number in piece.numbers}
            before = parts.read(wanted, piece.start, piece.start + piece.vectors.shape[1])
            for number, old, new in zip(wanted, before, piece.vectors, strict=True):
                if not _agree(old, new):
                    raise refusal(saved[number], "these ones give other results.")

    # Here, because an executor's workers would trace as the present grid says.
    replace(runner, executor=None, workers=1).run(doubtful, ranges, compare, "checking")
    if doubtful:
        warn(
            f"After an upgrade, or with a callback, the functions that made {folder} cannot be "
            f"compared with these. They agree on up to {_RECHECKED_REPLICATES} replicates of each "
            "cell, so the study goes on."
        )
    for number, job in doubtful.items():
        manifest.records[number] = replace(saved[number], digest=job.digest, software=software())


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    before, after = Outcomes.of(old), Outcomes.of(new)
    se = before.se_fix + np.nan_to_num(before.se_est)  # a learned first stage has none
    tolerance = 1e-6 * se + 1e-10 * np.abs(before.estimate)
    differs = np.abs(np.array(after[:3]) - np.array(before[:3])) > tolerance
    return np.array_equal(before.status == 0, after.status == 0) and not differs.any()
