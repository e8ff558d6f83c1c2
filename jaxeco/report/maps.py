"""Maps of a prediction whose table had coordinates."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeco.report.charts import Chart, Mark, Points, Tiles
from jaxeco.report.page import Section, render
from jaxeco.report.svg import round_numbers
from jaxeco.results.new_columns import OUTSIDE, outside_notes

COORDINATES = (
    *(("x", "y"), ("easting", "northing"), ("east", "north"), ("utmx", "utmy"), ("utme", "utmn")),
    *(("xcoord", "ycoord"), ("coordx", "coordy"), ("pointx", "pointy")),
)
DEGREES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
)
SHADES = ("#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#fde725")
"""Steps of viridis, by Smith and van der Walt, which stay in order in grey and for colour-blind readers."""
DOTS = "#ff4d2e"
MOST_ACROSS, SCATTERED_ACROSS, MOST_MAPS = 150, 45, 24


def coordinates_of(table: pd.DataFrame) -> tuple[str, str] | None:
    """The columns for east and north, by their names."""
    numbers = {"".join(filter(str.isalnum, str(name).casefold())): name for name in table.select_dtypes("number")}
    pairs = (pair for pair in (*COORDINATES, *DEGREES) if numbers.keys() >= set(pair))
    return next(((numbers[east], numbers[north]) for east, north in pairs), None)


def map_charts(predicted: pd.DataFrame, quantity: str | None = None) -> Iterator[Chart]:
    """For each quantity, season and species: its estimate, and then its uncertainty."""
    if (axes := coordinates_of(predicted)) is None:
        return
    columns = [*predicted]
    middle, error = ("estimate", "se") if "estimate" in columns and "se" in columns else ("mean", "sd")
    placed = predicted.dropna(subset=[*axes, middle])
    for name, own in placed.groupby("quantity", sort=False) if "quantity" in columns else [(quantity, placed)]:
        keys = _layers(own, [key for key in columns[: columns.index(middle)] if key not in axes], axes)
        for levels, layer in own.groupby(keys, sort=False, dropna=False) if keys else [((), own)]:
            title = ", ".join(
                [str(name or "Prediction"), *(f"{key} {at}" for key, at in zip(keys, levels, strict=True))]
            )
            if len(layer[list(axes)].drop_duplicates()) > 1:
                yield _chart(title, layer, axes, middle)
                yield _chart(f"{title}: {error}", layer, axes, error)


def surface_charts(maps: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    """A family's own maps, from its `Findings`."""
    return (_chart(title, table, ("x", "y"), "value") for title, table in maps.items())


def _layers(table: pd.DataFrame, labels: list[str], axes: tuple[str, str]) -> list[str]:
    """The labels, such as season, that tell apart several predictions for one place."""
    keys: list[str] = []
    is_text = table[labels].dtypes.map(lambda dtype: dtype.kind not in "fi")
    for key in sorted((key for key in labels if key not in ("quantity", "row")), key=lambda key: not is_text[key]):
        repeats = table.duplicated([*axes, *keys]).sum()
        if table[key].nunique() <= MOST_MAPS * 4 and table.duplicated([*axes, *keys, key]).sum() < repeats:
            keys.append(key)
    return keys


def _chart(title: str, layer: pd.DataFrame, axes: tuple[str, str], column: str) -> Chart:
    x, y, values = (layer[name].to_numpy(float) for name in (*axes, column))
    is_degrees = any(axes[1].casefold().replace("_", "") == north for _, north in DEGREES) and np.abs(y).max() < 90
    aspect = 1 / math.cos(math.radians(y.mean())) if is_degrees else 1.0
    width, height = _tile(x, y, aspect)
    tiles = pd.DataFrame({"x": _snapped(x, width), "y": _snapped(y, height), "value": values})
    means = tiles[np.isfinite(values)].groupby(["x", "y"], as_index=False).mean()
    marks: list[Mark] = [
        Tiles(x=means["x"][within], y=means["y"][within], width=width, height=height, colour=shade, label=label)
        for within, shade, label in _classes(means["value"].to_numpy())
    ]
    caption = "A square is the mean of the rows within it." * bool(len(means) < np.isfinite(values).sum())
    if OUTSIDE in layer and (beyond := (layer[OUTSIDE] != "").to_numpy()).any():
        dots = tiles[beyond].drop_duplicates(["x", "y"])
        marks.append(Points(x=dots["x"], y=dots["y"], colour=DOTS, size=2.2, label="outside the fitted range"))
    return Chart(title, marks, axes[0], axes[1], caption, aspect=aspect)


def _tile(x: np.ndarray, y: np.ndarray, aspect: float) -> tuple[float, float]:
    """The cell of a regular grid, or a whole multiple of it for a fine one. Scattered places get small squares."""
    span, steps = max(np.ptp(x), np.ptp(y) * aspect), []
    for values, unit in ((x, 1), (y, aspect)):
        gaps = np.diff(np.unique(values))
        gaps = gaps[gaps > 1e-6 * span / unit]  # A GIS writes 280000 as 279999.999999999 too.
        step = np.median(gaps) if len(gaps) else span / unit / SCATTERED_ACROSS
        places = (values - values.min()) / step
        if np.abs(places - places.round()).max() > 0.25 or len(gaps) + 1 == len(values) > 2:
            across = np.clip(math.sqrt(len(x)) / 2, SCATTERED_ACROSS, MOST_ACROSS)
            return span / across, span / across / aspect
        steps.append(step * math.ceil(span / unit / step / MOST_ACROSS))
    return steps[0], steps[1]


def _snapped(values: np.ndarray, step: float) -> np.ndarray:
    return values.min() + step * np.floor((values - values.min()) / step + 0.5)


def _classes(values: np.ndarray) -> Iterator[tuple[Any, str, str]]:
    if not len(values):
        return
    low, high = values.min(), values.max()
    breaks = round_numbers(low, high, 5) if high - low > 1e-9 * abs(high) else []
    ends = [f"{low:.3g}", *(text for at, text in breaks if low < at < high), f"{high:.3g}"]
    classes = np.searchsorted([at for at, _ in breaks if low < at < high], values, "right")
    for at, shade in enumerate(np.linspace(0, len(SHADES) - 1, len(ends) - 1).round().astype(int)):
        yield classes == at, SHADES[shade], f"{ends[at]} to {ends[at + 1]}" if breaks else ends[0]


def map_page(predicted: pd.DataFrame, source: str, quantity: str | None = None) -> str | None:
    """A page of the maps, or None if the table had no coordinates."""
    section = Section("").draw(lambda: map_charts(predicted, quantity), MOST_MAPS)
    return render("Predictions", source, outside_notes(predicted), [], [section]) if section.figures else None
