"""The shape of a draw, checked against those of its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twostage_jax._errors import SpecError, listing
from twostage_jax._layout import array_module
from twostage_jax._options import whole_number

Shape = int | Sequence[int]


def checked_shape(shape: Any, *parameters: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    shape = tuple(whole_number("Each size in shape", size, least=0) for size in sizes)
    for found in map(np.shape, parameters):
        fits = (size in (1, wanted) for size, wanted in zip(found[::-1], shape[::-1], strict=False))
        if len(found) > len(shape) or not all(fits):
            raise SpecError(
                f"A parameter of shape {found} does not fit shape={shape}, so draws would repeat."
            )
    return shape


def with_shape(shape: Shape | None, *parameters: Any) -> tuple[Any, ...]:
    """The parameters as float64, then the shape of the draw: by default their common one."""
    arrays = [array_module(each).asarray(each, float) for each in parameters]
    if shape is None:
        shapes = [array.shape for array in arrays]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise SpecError(f"Parameters of shapes {listing(shapes)} do not broadcast.") from None
    return *arrays, checked_shape(shape, *arrays)
