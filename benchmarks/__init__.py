"""Long-running measurements. Run each as `python -m benchmarks.NAME` from the repository's root."""

import os

# Compiling is part of what is measured, so only the parts that time the cache turn it on.
os.environ["TWOSTAGE_CACHE"] = os.environ.get("BENCHMARK_CACHE", "off")
