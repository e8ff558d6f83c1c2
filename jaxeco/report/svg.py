"""Charts as inline SVG. Matplotlib takes longer to import than a small model takes to fit."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from jaxeco.report.charts import Band, Bars, Chart, Line, Mark, Points, Tiles

WIDTH, HEIGHT, MAP_HEIGHT, ROW_HEIGHT = 380, 230, 330, 20
TOP, RIGHT, LETTER = 8, 12, 6.8
LONGEST_ROW_LABEL, LONGEST_COLUMN_LABEL, LONGEST_AXIS_LABEL = 22, 14, 52

Scale = Callable[[Any], np.ndarray]


def draw(chart: Chart) -> Markup:
    x_limits, y_limits = chart.extents()
    bottom = 42 if chart.x_label else 26
    height = HEIGHT if chart.rows is None else TOP + bottom + ROW_HEIGHT * max(len(chart.rows), 2)
    if chart.aspect is not None:
        height = MAP_HEIGHT
    if chart.rows is None:
        y_ticks = round_numbers(*y_limits, 5)
    else:
        y_ticks = [(at, _cut(label, LONGEST_ROW_LABEL)) for at, label in enumerate(chart.rows)]
    left = 10 + LETTER * max((len(text) for _, text in y_ticks), default=0) + (18 if chart.y_label else 0)
    right, floor = WIDTH - RIGHT, height - bottom
    if chart.aspect is not None:  # One scale for both axes, so that shapes are true.
        across, up = np.ptp(x_limits), np.ptp(y_limits) * chart.aspect
        unit = min((right - left) / across, (floor - TOP) / up)
        right, floor = round(left + unit * across), round(TOP + unit * up)
        height, y_ticks = floor + bottom, y_ticks[:: 1 + int(len(y_ticks) * ROW_HEIGHT / (floor - TOP + 1))]
    x, y = _scale(x_limits, left, right), _scale(y_limits, floor, TOP)
    if chart.columns is None:
        x_ticks = round_numbers(*x_limits, 5 if left < 100 and chart.aspect is None else 3)
    else:
        x_ticks = _names(chart.columns, right - left)

    parts = [f'<path class="grid" d="{"".join(f"M{left:.0f} {y(at):.1f}H{right}" for at, _ in y_ticks)}"/>']
    parts += [_text(left - 5, y(at) + 4, text, "end") for at, text in y_ticks]
    parts += [_text(min(x(at), WIDTH - LETTER * len(text) / 2), floor + 17, text) for at, text in x_ticks]
    notches = "".join(f"M{x(at):.1f} {floor}v4" for at, _ in x_ticks)
    parts.append(f'<path class="axis" d="M{left:.0f} {floor}H{right}{notches}"/>')
    parts += [_mark(mark, x, y, chart.rows is not None) for mark in chart.marks]
    if chart.x_label:
        parts.append(_text((left + right) / 2, height - 6, _cut(chart.x_label, LONGEST_AXIS_LABEL)))
    if chart.y_label:
        parts.append(f'<g transform="rotate(-90)">{_text(-(floor + TOP) / 2, 12, _cut(chart.y_label, 30))}</g>')
    opening = f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(chart.title)}">'
    return Markup(f"{opening}{''.join(parts)}</svg>")


def _scale(limits: tuple[float, float], start: float, stop: float) -> Scale:
    def place(values: Any) -> np.ndarray:
        share = (np.asarray(values, float) - limits[0]) / (limits[1] - limits[0])
        return start + np.clip(share, 0, 1) * (stop - start)

    return place


def round_numbers(low: float, high: float, count: int) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= count * 1.3)
    ticks = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step + 0.0
    largest, decimals = max(abs(low), abs(high)), max(-math.floor(math.log10(step) + 1e-9), 0)
    if largest >= 1e7 or decimals > 5:
        return [(tick, f"{tick:.{max(math.ceil(math.log10(largest / step)), 1) + 1}g}") for tick in ticks]
    return [(tick, f"{tick:{',' * bool(largest >= 1e4)}.{decimals}f}") for tick in ticks]


def _names(labels: Sequence[str], room: float) -> list[tuple[float, str]]:
    """As many of the labels as fit side by side."""
    longest = max(LONGEST_COLUMN_LABEL, int(room / len(labels) / LETTER) - 1)
    widest = min(max(map(len, labels)), longest)
    step = math.ceil(len(labels) * (widest + 1) * LETTER / room)
    return [(at, _cut(labels[at], longest)) for at in range(0, len(labels), step)]


def _cut(text: str, most: int) -> str:
    """Long names differ at either end, so the middle goes."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-(most // 2) :]}"


def _text(x: Any, y: Any, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _finite(*arrays: np.ndarray) -> list[list[float]]:
    points = np.stack(np.broadcast_arrays(*map(np.atleast_1d, arrays)), 1)
    return points[np.isfinite(points).all(1)].tolist()


def _polyline(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{across:.1f},{up:.1f}" for across, up in _finite(x, y))


def _mark(mark: Mark, x: Scale, y: Scale, sideways: bool) -> str:
    xs, ys, colour = x(mark.x), y(mark.y), mark.colour
    if isinstance(mark, Line):
        style = 'stroke-width="0.7" opacity="0.75"' if mark.thin else 'stroke-width="1.8"'
        dashes = ' stroke-dasharray="5 4"' * mark.dashed
        return f'<polyline points="{_polyline(xs, ys)}" fill="none" stroke="{colour}" {style}{dashes}/>'
    if isinstance(mark, Band):
        outline = _polyline(np.r_[xs, xs[::-1]], np.r_[ys, y(mark.high)[::-1]])
        return f'<polygon points="{outline}" fill="{colour}" opacity="0.22"/>'
    if isinstance(mark, Bars):
        path = "".join(
            f"M{a:.1f} {y(0):.1f}V{top:.1f}H{b:.1f}V{y(0):.1f}" for a, b, top in _finite(xs[:-1], xs[1:], ys)
        )
        return f'<path d="{path}" fill="{colour}" fill-opacity="0.55" stroke="#fff" stroke-width="0.6"/>'
    if isinstance(mark, Tiles):
        lefts, rights = (x(np.asarray(mark.x) + side * mark.width) for side in (-0.5, 0.5))
        lows, tops = (y(np.asarray(mark.y) + side * mark.height) for side in (-0.5, 0.5))
        path = "".join(
            f"M{a:.1f} {low:.1f}V{top:.1f}H{b:.1f}V{low:.1f}z" for a, b, low, top in _finite(lefts, rights, lows, tops)
        )
        return f'<path d="{path}" fill="{colour}" stroke="{colour}" stroke-width="0.3"/>'
    assert isinstance(mark, Points)
    whiskers = ""
    if mark.low is not None and sideways:
        whiskers = "".join(f"M{a:.1f} {at:.1f}H{b:.1f}" for at, a, b in _finite(ys, x(mark.low), x(mark.high)))
    elif mark.low is not None:
        whiskers = "".join(f"M{at:.1f} {a:.1f}V{b:.1f}" for at, a, b in _finite(xs, y(mark.low), y(mark.high)))
    dots = "".join(f"M{across:.1f} {up:.1f}h0" for across, up in _finite(xs, ys))
    size = mark.size or (7 if xs.size < 40 else 3.5)
    return (
        f'<g stroke="{colour}" stroke-linecap="round"><path d="{whiskers}" stroke-width="{size / 4.5:.1f}"/>'
        f'<path d="{dots}" stroke-width="{size}"/></g>'
    )
