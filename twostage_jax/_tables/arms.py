"""Treatment arms as a 0/1 indicator."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from twostage_jax._errors import DataError, listing
from twostage_jax._tables.frames import Frame, levels


def treated(frame: Frame, treatment: Hashable, control: Any) -> np.ndarray:
    """1 in the active arm and 0 in `control`, which is guessed only for 0/1 or boolean arms."""
    column = frame.rows[treatment]
    arms = levels(column)
    subject = f"{frame.subject} has the arms {listing(arms)} in column {treatment!r}"
    if len(arms) == 1:
        raise DataError(
            f"{frame.subject} has only the arm {arms[0]!r} in column {treatment!r}: the other arm "
            "is empty. Both a control and a treated arm are needed."
        )
    if len(arms) > 2:
        raise DataError(f"{subject}. Keep the rows of the control arm and of one active arm.")
    if control is None:
        if arms != [0, 1]:
            raise DataError(f"{subject}. Say which is the control arm with control=.")
        control = 0
    if not isinstance(control, Hashable) or control not in arms:
        raise DataError(f"{subject}, but control={control!r} is neither. Pass one of them.")
    for arm in arms:
        if frame.units((column == arm).to_numpy(bool)) < 2:
            raise DataError(
                f"{subject}, but arm {arm!r} has one {frame.design.unit_name}, which gives no "
                "variance."
            )
    return (column != arms[arms.index(control)]).to_numpy(np.float64)


def under_each_arm(frame: Frame, treatment: Hashable, arm: np.ndarray) -> list[Frame]:
    """The frame with every row in the control arm, and with every row in the active one."""
    column = frame.rows[treatment]
    examples = (np.full(len(arm), row) for row in (arm.argmin(), arm.argmax()))
    return [frame.with_columns({treatment: column.array.take(rows)}) for rows in examples]
