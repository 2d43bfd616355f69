"""A table, and formulas encoded on it without a fit."""

import numpy as np
import pandas as pd

from twostage_jax._data.encoding import encode
from twostage_jax._data.formulas import parse
from twostage_jax._data.frames import as_frame
from twostage_jax._data.sample import Sample, as_sample


def table(seed=0, n=48):
    rng = np.random.default_rng(seed)
    y, x, z = rng.normal(size=(3, n))
    old, sick = rng.random((2, n)) < 0.5
    labels = {"g": rng.permutation(np.resize([*"abc"], n)), "h": np.resize([*"uuvv"], n)}
    whole = {"k": np.arange(n) % 4, "arm": np.arange(n) % 2}
    return pd.DataFrame({"y": y, "x": x, "z": z, "old": old, "sick": sick} | labels | whole)


TABLE, OTHER = table(), table(1)


def encoded(right, *tables, left="y", missing="raise", **design):
    """The last table's matrix as a DataFrame, with levels and transforms from the first table."""
    samples = [as_sample(Sample(data, **design)) for data in tables or [TABLE]]
    available = [name for name in samples[0].data if name not in design.values()]
    model = parse(f"{left} ~ {right}", "outcome", available)
    frames = [as_frame(sample, model.columns, "The table", missing) for sample in samples]
    terms, matrices = encode(model.right, *frames)
    return pd.DataFrame(matrices[-1], columns=terms)


def values(term, *tables, **options):
    """The columns of one term, as a vector if there is only one."""
    return encoded(f"0 + {term}", *tables, **options).to_numpy().squeeze()
