"""Figures, drawn from plain tables. matplotlib is an extra."""
