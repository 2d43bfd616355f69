"""Simulation studies as a user first writes them, against hand-derived NumPy loops."""
