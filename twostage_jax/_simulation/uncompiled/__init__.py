"""What runs as plain Python in a simulation: draws written in NumPy, and rival estimators."""
