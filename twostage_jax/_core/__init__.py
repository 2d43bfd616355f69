"""The loop over stages, the influence of each unit, and the sandwich. Pure JAX."""
