"""Long-running measurements. Run each as `python -m benchmarks.NAME` from the repository's root."""

import os

os.environ["TWOSTAGE_CACHE"] = "off"  # compiling is part of what is measured
