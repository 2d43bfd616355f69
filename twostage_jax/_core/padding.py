"""A stage whose arrays have room to spare, so that its program serves other sample sizes too."""

from dataclasses import replace

from twostage_jax._compile.batches import capacity_for, power_of_two
from twostage_jax._core.leverage import POWERS
from twostage_jax._core.sampling import Clusters
from twostage_jax._core.stage import Bound
from twostage_jax._equations.rows import Extent

_LEAST_CLUSTERS = 4096
_NUMBERS = 2**16  # that may be spent on clusters that do not exist


def with_extent(stage: Bound, extent: Extent) -> Bound:
    """The stage with its sizes rounded up. The caller gives its arrays the extent's capacity."""
    sampling = stage.sampling
    if isinstance(sampling, Clusters):
        each = len(stage.layout.labels) ** (2 if stage.correction in POWERS else 1)
        least = power_of_two(_NUMBERS // each, _LEAST_CLUSTERS)
        slots = min(capacity_for(sampling.slots, least), extent.capacity)
        sampling = replace(sampling, slots=slots)
    return replace(stage, sampling=sampling, size=extent.capacity, extent=extent)
