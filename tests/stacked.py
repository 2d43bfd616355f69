"""The textbook sandwich of stacked equations, in NumPy, as an outside check on any chain."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Block(NamedTuple):
    """`scores(table, parameters by name)` has a row for each of `table`'s; or is a covariance."""

    scores: object
    table: pd.DataFrame | None = None
    rows: object = 1.0


def jacobian(function, x):
    return np.array([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T


def stacked(blocks, start, cluster=None, weights=None, correction="HC0", given=()):
    """Estimates and their covariance, labelled by (stage, position). `start` has each `Known`."""
    index = pd.MultiIndex.from_tuples([(n, i) for n in blocks for i in range(len(start[n]))])
    at = {name: np.flatnonzero(index.get_level_values(0) == name) for name in blocks}

    def by_unit(name, x):
        scores, table, rows = blocks[name]
        values = np.atleast_2d(scores(table, {n: x[i] for n, i in at.items()}).T).T
        values = values * np.asarray(rows * (table[weights] if weights else 1.0))[..., None]
        codes = pd.factorize(table[cluster])[0] if cluster else np.arange(len(table))
        return (codes == np.arange(codes.max() + 1)[:, None]) @ values

    def totals(x):
        parts = [
            x[at[n]] - start[n] if block.table is None else by_unit(n, x).sum(axis=0)
            for n, block in blocks.items()
        ]
        return np.concatenate(parts)

    x = np.concatenate([start[name] for name in blocks]).astype(float)
    for own in at.values():
        for _ in range(30):
            x[own] -= np.linalg.solve(jacobian(totals, x)[np.ix_(own, own)], totals(x)[own])
    a, b = jacobian(totals, x), np.zeros((len(x), len(x)))

    def corrected(name):
        scores, (_, table, rows), own = by_unit(name, x), blocks[name], at[name]
        if correction == "HC1":
            used = table[rows * np.ones(len(table)) > 0]
            n, units = len(used), used[cluster].nunique() if cluster else len(used)
            return scores * np.sqrt(units * (n - 1) / ((units - 1) * (n - len(own))))
        if correction == "HC3":
            slopes = jacobian(lambda x: by_unit(name, x), x).swapaxes(0, 1)[..., own]
            rest = np.eye(len(own)) - slopes @ np.linalg.inv(a[np.ix_(own, own)])
            return np.linalg.solve(rest, scores[..., None])[..., 0]
        return scores

    for name, block in blocks.items():
        if block.table is None:
            b[np.ix_(at[name], at[name])] = block.scores
        for other in (o for o in blocks if blocks[o].table is block.table is not None):
            b[np.ix_(at[name], at[other])] = corrected(name).T @ corrected(other)
    free = np.flatnonzero(~index.get_level_values(0).isin(given))
    bread, cov = np.linalg.inv(a[np.ix_(free, free)]), np.zeros_like(b)
    cov[np.ix_(free, free)] = bread @ b[np.ix_(free, free)] @ bread.T
    return pd.Series(x, index), pd.DataFrame(cov, index, index)
