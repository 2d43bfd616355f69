"""Finding and judging the root of one stage's equations. Pure JAX."""
