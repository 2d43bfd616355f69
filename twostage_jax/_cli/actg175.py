"""`twostage reproduce actg175`."""

from functools import partial
from pathlib import Path
from typing import Any

import twostage_jax as ts
from twostage_jax._cli.output import print_data, save_figures, tell
from twostage_jax._plots.measures import plot_measure

_COLUMNS = ("arms", "cd420", "cd40", "age", "karnof", "strat")


def run(file: str, out: Path, seed: int, form: str, figures: str, **options: Any) -> None:
    table = ts.studies.actg175(ts.read_table(file, columns=_COLUMNS, **options), seed=seed)
    if form == "table":
        print(f"PROCOVA on ACTG 175: n = 200, random split {seed}, 95% intervals\n")
        formats = {"variance_ratio": "{:.3f}".format}
        shown = table.set_index(["term", "n_first"])
        print(shown.to_string(float_format="{:.2f}".format, formatters=formats))
    else:
        print_data(table, form)
    path = out.expanduser() / f"actg175_variance_ratio.{figures}"
    rows = table.assign(variance="est", variance_ratio_mcse=0.0)  # as a summary has them
    draw = partial(plot_measure, rows, ["n_first"], "variance_ratio", "n_first", "term", 0.95, None)
    if save_figures({path: draw}):
        tell(f"The figure is in {path}.")
