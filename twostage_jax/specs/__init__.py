"""Ready-made estimators as φ and ψ on arrays: examples to copy, and what simulations run."""

from twostage_jax.specs._procova import procova

__all__ = ["procova"]
