"""The paper's application to the ACTG 175 trial (section 6)."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

import twostage_jax as ts
from twostage_jax._data.foreign import as_pandas

PROGNOSTIC = "cd420 ~ cd40 + age + karnof + strat"
ARM_SIZE = 100
HISTORICAL_SIZES = (400, 200, 100)


def actg175(table: Any, *, seed: int = 0) -> pd.DataFrame:
    """Split ACTG 175 at random into a trial and historical controls, and apply PROCOVA.

    The trial has 100 patients each from arm 0 (zidovudine) and arm 1 (with didanosine). The
    historical samples are nested sets of 400, 200 and 100 of the other arm 0 patients. The paper's
    own split is unpublished, so its table is matched in distribution only.

    Args:
        table: `ACTG175` from R's BART package, with the columns `arms`, `cd420`, `cd40`, `age`,
            `karnof` and `strat`.
        seed: Chooses the split.

    Returns:
        A row per `term` and `n_first`, with the `estimate`, the standard errors and 95% limits
        under each variance, and the `variance_ratio`.

    Examples:
        >>> import numpy as np, pandas as pd, twostage_jax as ts
        >>> columns = ["cd420", "cd40", "age", "karnof", "strat"]
        >>> stand_in = pd.DataFrame(np.random.default_rng(0).random((1000, 5)), columns=columns)
        >>> ts.studies.actg175(stand_in.assign(arms=[0, 1] * 500))["n_first"].tolist()[:3]
        [400, 200, 100]
    """
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame) or "arms" not in table:
        raise ts.DataError("actg175 needs a DataFrame of the ACTG 175 data, with a column 'arms'.")
    if not isinstance(seed, Integral) or seed < 0:
        raise ts.SpecError(f"seed must be a whole number of at least 0, not {seed!r}.")
    if gaps := table["arms"].isna().sum():
        raise ts.DataError(f"Column 'arms' has missing values in {gaps} rows.")
    rng = np.random.default_rng(seed)
    control, treated = (
        table[table["arms"] == arm].sample(frac=1, random_state=rng) for arm in (0, 1)
    )
    needed = ARM_SIZE + max(HISTORICAL_SIZES)
    if len(control) < needed or len(treated) < ARM_SIZE:
        raise ts.DataError(
            f"The split needs {needed} rows with arms == 0 and {ARM_SIZE} with arms == 1, but the "
            f"table has {len(control)} and {len(treated)}."
        )
    trial = pd.concat([control.iloc[:ARM_SIZE], treated.iloc[:ARM_SIZE]])
    summaries = {
        size: ts.procova(
            trial, control.iloc[ARM_SIZE : ARM_SIZE + size], prognostic=PROGNOSTIC, treatment="arms"
        ).summary()
        for size in HISTORICAL_SIZES
    }
    columns = ["estimate", "se_fix", "se_est", "lower_fix", "upper_fix", "lower_est", "upper_est"]
    return pd.DataFrame(
        {"term": term, "n_first": size, **summary.loc[term, [*columns, "variance_ratio"]]}
        for term in ("Intercept", "treatment", "score")
        for size, summary in summaries.items()
    )
