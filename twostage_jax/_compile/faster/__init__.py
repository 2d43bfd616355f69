"""Faster equivalents of the operations that XLA's CPU backend runs or compiles slowly."""

from twostage_jax._compile.faster.elementwise import ELEMENTWISE
from twostage_jax._compile.faster.rewriting import eval_faster

__all__ = ["ELEMENTWISE", "eval_faster"]
