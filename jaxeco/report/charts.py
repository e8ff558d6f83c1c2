"""A chart as data. The report draws it as SVG, and `jaxeco.plots` through Matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
GREY, BLACK = "#8a9199", "#1d2329"
USUAL_BARS, MOST_BARS = 30, 40


@dataclass(frozen=True, kw_only=True)
class Mark:
    """One with a `label` is listed in the legend."""

    x: Any
    y: Any
    colour: str = COLOURS[0]
    label: str = ""


@dataclass(frozen=True, kw_only=True)
class Line(Mark):
    dashed: bool = False
    thin: bool = False


@dataclass(frozen=True, kw_only=True)
class Band(Mark):
    """The area from `y` up to `high`."""

    high: Any


@dataclass(frozen=True, kw_only=True)
class Bars(Mark):
    """`x` holds the edges, one more than the heights in `y`."""


@dataclass(frozen=True, kw_only=True)
class Points(Mark):
    """Each may have an interval, which runs sideways in a chart with `rows`."""

    low: Any = None
    high: Any = None
    size: float | None = None


@dataclass(frozen=True, kw_only=True)
class Tiles(Mark):
    """Rectangles of one size, centred on the points."""

    width: float
    height: float


@dataclass(frozen=True)
class Chart:
    """`columns` name the places 0, 1, ... along x. `rows` name those along y, from the top.

    A map has an `aspect`: how many units of x are as long as one of y.
    """

    title: str
    marks: Sequence[Mark]
    x_label: str = ""
    y_label: str = ""
    caption: str = ""
    columns: Sequence[str] | None = None
    rows: Sequence[str] | None = None
    aspect: float | None = None

    def extents(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The limits of x and y, with a margin."""
        xs, ys = [np.ravel(mark.x) for mark in self.marks], [np.ravel(mark.y) for mark in self.marks]
        for mark in self.marks:
            if isinstance(mark, Tiles):
                xs += [np.ravel(mark.x) + side * mark.width for side in (-0.5, 0.5)]
                ys += [np.ravel(mark.y) + side * mark.height for side in (-0.5, 0.5)]
            ends = [np.ravel(end) for name in ("low", "high") if (end := getattr(mark, name, None)) is not None]
            (ys if self.rows is None else xs).extend(ends)
        x = _span(xs) if self.columns is None else (-0.5, len(self.columns) - 0.5)
        y = _span(ys) if self.rows is None else (len(self.rows) - 0.5, -0.5)
        return x, (0.0, y[1]) if any(isinstance(mark, Bars) for mark in self.marks) else y


def _span(arrays: list[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate(arrays).astype(float)
    values = values[np.abs(values) < 1e300]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 0.5
    return low - margin, high + margin


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dodge(index: int, count: int) -> float:
    """How far to move one of several series off its place, so that their intervals do not hide each other."""
    return (index - (count - 1) / 2) * min(0.5 / count, 0.15)


def bin_edges(values: np.ndarray, whole: bool) -> np.ndarray:
    """Bins for all but the far tails. Each bin of whole numbers holds equally many of them."""
    low, high = np.quantile(values, [0.001, 0.995], method="nearest")
    if whole:
        width = np.ceil((high - low + 1) / MOST_BARS)
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    low, high = (low, high) if high > low else _span([np.array([low])])
    return np.linspace(low, high, USUAL_BARS + 1)


def densities(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / len(values) / np.diff(edges)
