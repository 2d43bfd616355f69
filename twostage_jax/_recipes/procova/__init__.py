"""PROCOVA for a real trial: planning it, analysing it, and judging the score."""
