"""Recipes: DataFrames and formulas, turned into a spec's data and fitted by the engine."""
