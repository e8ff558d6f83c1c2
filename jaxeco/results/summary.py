"""The table of a posterior, in which whole-number quantities stay whole."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxeco.inference.convergence import diagnose
from jaxeco.terms.labels import Quantity

LEVEL = 0.95
QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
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
INTERVAL_COLUMNS = COLUMNS[:7]
SHARES = (np.arange(340) + 0.5) / 340
"""The quantiles by which a posterior enters a mixture. The 2.5% and 97.5% points are among them."""
SHARE_COLUMNS = ("mean", "sd", *(f" share {share:.5f}" for share in SHARES))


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
    mode = np.array([whole_mode(row) if whole else np.nan for row in ordered])
    return spread(ordered, whole) | {"mode": mode} | diagnose(draws)


def intervals(values: np.ndarray, whole: bool = False) -> pd.DataFrame:
    """The summary's columns for values [draw, row], without its diagnostics."""
    ordered = np.array(values.T, float, order="C")
    ordered.sort(axis=1)
    return pd.DataFrame(spread(ordered, whole), columns=list(INTERVAL_COLUMNS))


def shares(values: np.ndarray) -> pd.DataFrame:
    """SHARE_COLUMNS for values [draw, row]."""
    ordered = np.sort(np.asarray(values.T, float), axis=1)
    quantiles = np.where(np.isnan(ordered[:, -1:]), np.nan, ordered[:, (SHARES * len(values)).astype(int)])
    return pd.DataFrame(
        np.column_stack([ordered.mean(1), ordered.std(1, ddof=1), quantiles]), columns=list(SHARE_COLUMNS)
    )


def spread(ordered: np.ndarray, whole: bool) -> dict[str, np.ndarray]:
    """The columns from `mean` to `hdi_mass`, for draws that are sorted along their last axis."""
    count, shares = ordered.shape[-1], np.array(list(QUANTILES.values()))
    # np.quantile would partition the draws again, which costs a large prediction as much as sorting them did.
    places = np.ceil(shares * count - 1e-9) - 1 if whole else shares * (count - 1)
    below, above = (ordered[..., end(places).astype(int)] for end in (np.floor, np.ceil))
    with np.errstate(all="ignore"):
        quantiles = np.where(above == below, below, below + (above - below) * (places % 1))
        return {
            "mean": ordered.mean(-1),
            "sd": ordered.std(-1, ddof=1),
            **dict(zip(QUANTILES, np.where(np.isnan(ordered[..., -1:]), np.nan, quantiles).T, strict=True)),
            **dict(zip(("hdi_low", "hdi_high", "hdi_mass"), shortest_interval(ordered), strict=True)),
        }


def shortest_interval(ordered: np.ndarray, level: float = LEVEL) -> tuple[np.ndarray, ...]:
    """The shortest interval with at least `level` of the sorted draws, and the share that it really holds.

    Whole numbers tie, so several intervals can be shortest. The fullest of them is the highest-density one.
    """
    count = ordered.shape[-1]
    inside = math.ceil(level * count - 1e-9)
    lows, highs = ordered[..., : count - inside + 1], ordered[..., inside - 1 :]
    held = inside + _ties_before(lows) + _ties_before(highs[..., ::-1])[..., ::-1]
    with np.errstate(invalid="ignore"):
        widths = highs - lows
    best = np.where(widths == widths.min(-1, keepdims=True), held, 0).argmax(-1, keepdims=True)
    is_finite = np.isfinite(ordered[..., [0, -1]]).all(-1)
    picked = (np.take_along_axis(each, best, -1)[..., 0] for each in (lows, highs, held / count))
    return tuple(np.where(is_finite, each, np.nan) for each in picked)


def _ties_before(ordered: np.ndarray) -> np.ndarray:
    places = np.arange(ordered.shape[-1])
    return places - np.maximum.accumulate(np.where(ordered != np.roll(ordered, 1, -1), places, 0), -1)


def whole_mode(ordered: np.ndarray) -> float:
    """The commonest value. Over many values the counts are mostly noise, so a wide posterior is smoothed first."""
    if not np.isfinite(ordered[[0, -1]]).all():
        return math.nan
    values, counts = np.unique(ordered, return_counts=True)
    low, high, _ = shortest_interval(ordered, 0.5)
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
