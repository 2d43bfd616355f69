"""The unlabelled result of `TwoStage.solve`."""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """A pytree of JAX arrays. What failed is NaN: θ is kept if only the second stage failed.

    Attributes:
        beta: β̂, shaped like `beta_init`.
        theta: θ̂, shaped like `theta_init`.
        cov_fix: The covariance V_fix / n of all of β̂, in flat order, with θ taken as known.
        cov_est: The covariance V_est / n, with θ estimated.
        status: 0 for success, or another `Status`.
    """

    beta: Any
    theta: Any
    cov_fix: jax.Array
    cov_est: jax.Array
    status: jax.Array
