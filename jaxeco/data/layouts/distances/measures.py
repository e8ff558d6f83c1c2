"""Each row's distance, as it was written down: a number, a radial distance with an angle, or a band."""

import re
from dataclasses import replace
from string import ascii_lowercase

import numpy as np
import pandas as pd

from jaxeco.data import limits
from jaxeco.data.formats.values import fold, squash
from jaxeco.data.layouts.distances.strip import MOST_BINS, Strip
from jaxeco.data.layouts.distances.walks import distance_column
from jaxeco.data.tables.table import Table
from jaxeco.data.tables.units import length_symbol
from jaxeco.errors import InputError, listing

_END = r"(\d+(?:[.,]\d+)??|\.\d+)\s*([a-z]+\.?)??"
_TO = r"(?:[-\u2010-\u2015\u2212~_;]|to|\.\.|,(?=.*[\])]))"
_BANDS = {
    "between": re.compile(rf"[\[(>]?\s*{_END}\s*{_TO}\s*<?{_END}\s*[\])]?"),
    "within": re.compile(rf"(?:<=?|\u2264|under|within|less than|up to)\s*{_END}"),
    "beyond": re.compile(rf"(?:>=?|\u2265|over|beyond|more than|greater than)\s*{_END}"),
    "plus": re.compile(rf"{_END}\s*\+\s*([a-z]*)"),
}
_ANGLE = re.compile(r"(sighting|obs|rel|relative|animal|object)?(angle|bearing|azimuth|theta)(\(?(deg|degrees|°)\)?)?")
_HEADING = re.compile(r"heading|course|(line|transect|track|trail)(bearing|azimuth|angle|heading|direction)")
_RADIAL = re.compile(r"radial|sight(ing)?dist|^range")
_LETTERS = {letter: number for number, letter in enumerate(ascii_lowercase, 1)}
ROLES = ("distance", "distbegin", "distend", "perpendicular", "radial", "band", "angle", "heading")


def measured(table: Table, strip: Strip, units: dict[str, str]) -> tuple[np.ndarray, Strip, str]:
    """The distances, with NaN in the gaps, the strip with any cutpoints that the file gives, and the column."""
    given = [role for role in ("distend", "distance", "perpendicular", "radial", "band") if role in table.roles]
    if len(given) > 1 and given != ["distend", "distance"]:
        raise InputError(f"[data] columns gives the distance twice, as {' and '.join(given)}. Keep one.")
    column = distance_column(table)
    assert column is not None
    if column == table.find("distend"):
        begin = table.column("distbegin")
        table.account.add_roles({"distance": [begin, column]})
        low, high = _distances(table, begin), _distances(table, column)
        fine = (low < high) | (np.isnan(low) & np.isnan(high))
        table.require(fine, column, f"is not beyond {begin}. Correct one of them.")
    elif (ends := _band_ends(table, column, strip, units)) is not None:
        table.account.add_roles({"distance": column})
        low, high = ends
    else:
        table.account.add_roles({"distance": column})
        return _perpendicular(table, column, strip.point, units), strip, column
    if "angle" in table.roles:
        raise InputError(f"{table.name} has distances in bands, which an angle cannot turn. Remove angle from columns.")
    return *_in_bins(table, column, low, high, strip), column


def _distances(table: Table, column: str) -> np.ndarray:
    distance = table.numbers(column, missing=True)
    table.require(
        ~(distance < 0), column, "is negative, and a distance cannot be. If a sign marks the side of the line, drop it."
    )
    return distance


def band_of(cell: object) -> tuple[float, float, str | None] | None:
    """The ends of a band such as "0-25 m", "<25" or "100+", and its unit."""
    text = fold(cell)
    for kind, pattern in _BANDS.items():
        if found := pattern.fullmatch(text) if len(text) < 60 else None:
            parts = [part for part in found.groups() if part]
            words = {length_symbol(part) for part in parts if part[0].isalpha()}
            # Before three digits, a comma parts thousands.
            numbers = [re.sub(r"(?<=[1-9]),(?=\d{3}$)", "", part) for part in parts if not part[0].isalpha()]
            ends = [float(number.replace(",", ".")) for number in numbers]
            low, high = ends if kind == "between" else (0.0, ends[0]) if kind == "within" else (ends[0], np.inf)
            if None not in words and len(words) < 2 and low < high:
                return low, high, next(iter(words), None)
    return None


def _band_ends(table: Table, column: str, strip: Strip, units: dict[str, str]) -> tuple[np.ndarray, np.ndarray] | None:
    numbers, gaps = table.try_numbers(column)
    is_band = column == table.find("band", "distance band", "distance class")
    if is_band:
        letters = pd.Series(table.labels(column, missing=True)).map(fold, "ignore").map(_LETTERS).to_numpy(float)
        if np.isfinite(letters).sum() > np.isfinite(numbers).sum():
            table.require(gaps | np.isfinite(letters), column, "is not the letter of a band, as the rest are. Mend it.")
            numbers = letters
    is_text, cuts = np.isnan(numbers) & ~gaps, np.array(strip.cutpoints)
    if not is_text.any():
        if not is_band:
            return None
        problem = "is not the number of a band. Give cutpoints, and label the bands from 1 or A, nearest first."
        table.require(gaps | np.isin(numbers, np.arange(1, len(cuts))), column, problem)
        at, cuts = np.nan_to_num(numbers).astype(int), np.append(cuts, np.nan)
        return np.where(gaps, np.nan, cuts[at - 1]), np.where(gaps, np.nan, cuts[at])
    codes, texts = pd.factorize(np.where(is_text, table.raw(column), None))  # type: ignore[call-overload]
    bands = [band_of(text) for text in texts]
    if not any(bands):
        return None
    mend = "Write it as 0-25, <25 or >100, or remove the row."
    table.require(np.array([*map(bool, bands), True])[codes], column, f"is no band of distances. {mend}")
    if not len(cuts):
        table.require(is_text | gaps, column, "is one distance among bands. Give cutpoints, so that it can be binned.")
    written = {band[2] for band in bands if band and band[2]}
    if len(written | {units.get("distance")} - {None}) > 1:
        raise InputError(
            f"{table.name}: the bands in {column} are in {listing(sorted(written))}, and [data] units has "
            f"{units.get('distance', 'none')} for distance. Use one unit for the bands, the cutpoints and units."
        )
    low, high = np.array([band[:2] for band in bands if band]).T
    # Field sheets write 0-25, 26-50 for bands that meet at 25, and 0-24, 25-49 for those that do too.
    known = np.concatenate([cuts, [strip.left, strip.right]])
    whole = not (np.concatenate([low, high[high < np.inf]]) % 1).any()
    high = np.where(whole & ~np.isin(high, [*known, *low]) & np.isin(high + 1, known), high + 1, high)
    low = np.where(whole & ~np.isin(low, [*known, *high]) & np.isin(low - 1, [*known, *high]), low - 1, low)
    low, high = (np.where(is_text, np.append(ends, np.nan)[codes], numbers) for ends in (low, high))
    table.require(~(low < 0), column, "is negative, and a distance cannot be. Correct it.")
    return low, high


def _in_bins(table: Table, column: str, low: np.ndarray, high: np.ndarray, strip: Strip) -> tuple[np.ndarray, Strip]:
    """The middle of each row's interval. Without cutpoints, the ends of the intervals are the cutpoints."""
    if not strip.cutpoints:
        ends = np.unique(np.concatenate([low, high, [strip.left, strip.right]]))
        limits.check_size(table.name, len(ends) - 2, MOST_BINS, "bins")
        strip = replace(strip, cutpoints=tuple(map(float, ends[np.isfinite(ends)])))
    edges = strip.edges
    crossed = np.searchsorted(edges, low, "right")
    for row in np.flatnonzero(crossed < np.searchsorted(edges, high, "left"))[:1]:
        table.refuse(
            row,
            column,
            f"the bin from {low[row]:g} to {high[row]:g} has the cutpoint or truncation {edges[crossed[row]]:g} inside "
            "it. Cut and truncate only where bins end.",
        )
    return (low + high) / 2, strip


def _numeric(table: Table, pattern: re.Pattern[str]) -> list[str]:
    named = [column for column in table.columns if pattern.fullmatch(squash(column))]
    return [column for column in named if np.nansum(np.abs(table.try_numbers(column)[0])) > 0]


def _perpendicular(table: Table, column: str, point: bool, units: dict[str, str]) -> np.ndarray:
    distance, angles = _distances(table, column), _numeric(table, _ANGLE)
    if point:
        if stray := [role for role in ("angle", "heading", "perpendicular") if role in table.roles]:
            raise InputError(
                f"[data] columns names {stray[0]}, but the distance from a point is radial. Remove it or, if these are "
                'lines, set transect = "line".'
            )
        return distance
    is_radial = column == table.find("radial", "radial distance") and "distance" not in table.roles
    if "angle" in table.roles or "heading" in table.roles or is_radial:
        if "perpendicular" in table.roles:
            raise InputError("[data] columns names a perpendicular distance, which needs no angle. Remove one of them.")
        angle = angles[0] if len(angles) == 1 and "angle" not in table.roles else table.column("angle")
        return distance * np.abs(np.sin(_radians(table, angle, distance, units)))
    if "perpendicular" not in table.roles and "perp" not in squash(column):
        _doubt_that_it_is_perpendicular(table, column, distance, angles)
    return distance


def _radians(table: Table, angle: str, distance: np.ndarray, units: dict[str, str]) -> np.ndarray:
    """The angle between the line and each object."""
    headings = _numeric(table, _HEADING)
    heading = table.find("heading") if "heading" in table.roles else None
    if headings and heading is None and "angle" not in squash(angle):
        raise InputError(
            f"{table.name} has {angle} and {headings[0]}. If both are compass bearings, add heading = "
            f'"{headings[0]}" to columns in [data]; if {angle} is measured from the line, rename it angle.'
        )
    table.account.add_roles({"angle": angle, "heading": heading})
    turned = np.zeros(len(table))
    for column, sign in ((angle, 1), (heading, -1)):
        if column is not None:
            values = table.numbers(column, missing=True)
            table.require(~(np.isnan(values) & (distance > 0)), column, "stands where an angle is needed. Fill it in.")
            table.require(~(np.abs(values) > 360), column, "is more than a full turn. Correct it.")
            turned += sign * np.nan_to_num(values)
    if "angle" not in units and 0 < np.abs(turned).max() <= 2 * np.pi:
        raise InputError(
            f"{table.name}: no {angle} is above 6.3, so it may be in radians. Say which in [data] units, as "
            'angle = "radians" or angle = "degrees".'
        )
    unit = units.get("angle", "degrees")
    between = f"{angle} - {heading}" if heading else f"{angle}, from the line,"
    table.account.note(f"Distances are radial, and were multiplied by the sine of {between} in {unit}.")
    return turned if unit == "radians" else np.radians(turned)


def _doubt_that_it_is_perpendicular(table: Table, column: str, distance: np.ndarray, angles: list[str]) -> None:
    rivals = [other for other in table.others([column]) if squash(other).startswith("perp")]
    others = [table.try_numbers(other)[0] for other in table.others([column, *angles])] if angles or rivals else []
    known = distance > 0
    sines = [np.abs(np.sin(turn(table.try_numbers(angle)[0]))) for angle in angles for turn in (np.radians, np.abs)]
    # The file may hold the radial distance too, from which this one was worked out.
    for values in (each * sine for sine in sines or [1.0] for each in others):
        if known.any() and np.mean(np.abs(values - distance)[known] <= 0.05 * distance[known] + 0.5) > 0.9:
            return
    if rivals:
        cause, mend = f"also has {rivals[0]}", f'columns = {{ perpendicular = "{rivals[0]}" }}'
    elif angles and not any(_RADIAL.search(squash(other)) for other in table.others([column])):
        cause, mend = f"has a column {angles[0]}", f'columns = {{ radial = "{column}", angle = "{angles[0]}" }}'
    elif _RADIAL.search(squash(column)):
        cause, mend = "calls it radial", f'columns = {{ radial = "{column}", angle = "its column" }}'
    else:
        return
    table.account.warn(
        "radial_distance",
        f"{column} was taken for the perpendicular distance, but {table.name} {cause}. If it is radial, density is "
        f'too low: write {mend} in [data]. If not, write columns = {{ perpendicular = "{column}" }}.',
    )
