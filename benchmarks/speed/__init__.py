"""Speed and memory against fair baselines. `python -m benchmarks.speed` runs every part."""
