"""The means and standard deviations that a posterior lacks, by the `missing_moments` of its record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.errors import listing


def without_moments(summary: pd.DataFrame, run: Mapping[str, Any]) -> pd.DataFrame:
    """The error of a mean needs the sd, so it goes with it."""
    missing = run.get("missing_moments", {})
    summary = summary.copy() if missing else summary
    for column, rows in missing.items():
        summary.loc[summary.index.isin(rows), [column, "mcse"]] = np.nan
    return summary


def moment_notes(run: Mapping[str, Any]) -> list[str]:
    missing = run.get("missing_moments", {})
    if not missing:
        return []
    no_mean = missing.get("mean", [])
    lacks = {"no mean or sd": no_mean, "no sd": [row for row in missing["sd"] if row not in no_mean]}
    found = "; ".join(f"{what} for {listing(rows, 4)}" for what, rows in lacks.items() if rows)
    return [
        f"The posterior's tail is so long that there is {found}. Report the median and the interval, or set an upper "
        "bound under [priors]."
    ]
