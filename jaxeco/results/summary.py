"""The table of a posterior, in which whole-number quantities stay whole."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxeco.inference.convergence import diagnose
from jaxeco.terms.labels import Quantity

LEVEL = 0.95
VALUES_AT_A_TIME = 2_000_000
COLUMNS = (
    "mean",
    "sd",
    "q2.5",
    "q50",
    "q97.5",
    "hdi_low",
    "hdi_high",
    "hdi_mass",
    "mode",
    "mcse",
    "ess_bulk",
    "ess_tail",
    "r_hat",
)


def summarise(draws: Mapping[str, np.ndarray], quantities: Mapping[str, Quantity]) -> pd.DataFrame:
    """One row for each element, indexed by name. `draws` have the axes chain, draw and the quantity's own."""
    parts = []
    for name, quantity in quantities.items():
        chains, length = draws[name].shape[:2]
        by_row = np.moveaxis(draws[name].reshape(chains, length, -1), -1, 0)
        step = max(VALUES_AT_A_TIME // (chains * length), 1)
        with np.errstate(all="ignore"):
            parts += [
                _rows(by_row[start : start + step].astype(float, order="C"), quantity.whole)
                for start in range(0, len(by_row), step)
            ]
    names = pd.Index([row for name, quantity in quantities.items() for row in quantity.rows(name)], name="name")
    return pd.DataFrame({column: np.concatenate([part[column] for part in parts]) for column in COLUMNS}, index=names)


def _rows(draws: np.ndarray, whole: bool) -> dict[str, np.ndarray]:
    ordered = np.sort(draws.reshape(len(draws), -1), axis=1)
    quantiles = np.quantile(ordered, [0.025, 0.5, 0.975], axis=1, method="inverted_cdf" if whole else "linear")
    low, high, mass = np.array([shortest_interval(row, whole) for row in ordered]).T
    return {
        "mean": ordered.mean(1),
        "sd": ordered.std(1, ddof=1),
        **dict(zip(("q2.5", "q50", "q97.5"), quantiles, strict=True)),
        "hdi_low": low,
        "hdi_high": high,
        "hdi_mass": mass,
        "mode": np.array([whole_mode(row) if whole else np.nan for row in ordered]),
        **diagnose(draws),
    }


def shortest_interval(ordered: np.ndarray, whole: bool, level: float = LEVEL) -> tuple[float, float, float]:
    """The shortest interval with at least `level` of the sorted draws, and the share that it really holds.

    Whole numbers tie, so several intervals can be shortest. The fullest of them is the highest-density one.
    """
    inside = math.ceil(level * len(ordered) - 1e-9)
    lows, highs = ordered[: len(ordered) - inside + 1], ordered[inside - 1 :]
    if not np.isfinite(ordered[[0, -1]]).all():
        return math.nan, math.nan, math.nan
    widths = highs - lows
    shortest = np.flatnonzero(widths == widths.min())
    held = np.searchsorted(ordered, highs[shortest], "right") - np.searchsorted(ordered, lows[shortest], "left")
    best = shortest[held.argmax()]
    return lows[best], highs[best], held.max() / len(ordered)


def whole_mode(ordered: np.ndarray) -> float:
    """The commonest value. Over many values the counts are mostly noise, so a wide posterior is smoothed first."""
    if not np.isfinite(ordered[[0, -1]]).all():
        return math.nan
    values, counts = np.unique(ordered, return_counts=True)
    low, high, _ = shortest_interval(ordered, True, 0.5)
    bandwidth = 0.75 * (high - low) * len(ordered) ** -0.2
    if bandwidth < 0.75:
        return values[counts.argmax()]
    candidates = np.unique(np.round(np.linspace(low, high, 200)))
    return candidates[(np.exp(-0.5 * ((candidates[:, None] - values) / bandwidth) ** 2) @ counts).argmax()]


def as_text(table: pd.DataFrame, most_rows: int = 60) -> str:
    """A table for a terminal, with four significant digits and whole numbers in full."""
    shown = table.head(most_rows).map(brief)
    rest = f"\n... and {len(table) - most_rows:,} more rows" if len(table) > most_rows else ""
    return shown.to_string(index_names=False, index=table.index.name is not None) + rest


def brief(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
