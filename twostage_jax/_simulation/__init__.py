"""Simulation: the grid, compiled programs that draw and fit, and summaries."""
