"""A stage's equations as sums over rows, with their derivatives by autodiff. Pure JAX."""
