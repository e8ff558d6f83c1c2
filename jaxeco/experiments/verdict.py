"""The coverage of a fit's own intervals, in one sentence."""

from statistics import NormalDist

import pandas as pd

from jaxeco.errors import listing

FALSE_ALARMS = 0.01
TOLERATED = 2
"""An interval may miss this many times as often as it says, so that 90% will do for 95%."""


def falling_short(table: pd.DataFrame, level: float, datasets: int) -> pd.DataFrame:
    """The rows that miss too often, by more than Monte Carlo error, with the worst first."""
    error = (level * (1 - level) / datasets) ** 0.5
    margin = max(
        NormalDist().inv_cdf(1 - FALSE_ALARMS / max(len(table), 1)) * error, min((TOLERATED - 1) * (1 - level), 0.1)
    )
    return table[table["coverage"] < level - margin].sort_values("coverage", kind="stable")


def verdict(table: pd.DataFrame, level: float, datasets: int) -> str:
    if table.empty:
        return f"None of {datasets:,} surveys simulated from this fit gave an estimate, so it is not to be trusted."
    opening = f"In {datasets:,} surveys simulated from this fit, the {100 * level:g}% intervals held the truth"
    if len(short := falling_short(table, level, datasets)):
        cases = listing((f"{row['coverage']:.0%} of the time for {row['name']}" for row in short.to_dict("records")), 3)
        return f"{opening} only {cases}, so {'that one is' if len(short) == 1 else 'those are'} not to be trusted."
    low, high = (f"{value:.0%}" for value in (table["coverage"].min(), table["coverage"].max()))
    span = low if low == high else f"{low} to {high}"
    return f"{opening} {span} of the time, so none is shown to be too narrow, provided that the model is right."
