"""Coordinates: finding their columns, and never taking degrees for lengths."""

from typing import NamedTuple

import numpy as np

from jaxeco.data.tables.roles import choose
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError

PLANE = {"x": ("x", "easting", "utm x", "utm e", "east"), "y": ("y", "northing", "utm y", "utm n", "north")}
DEGREES = {
    "longitude": ("longitude", "lon", "long", "lng", "decimal longitude"),
    "latitude": ("latitude", "lat", "decimal latitude"),
}
EQUATOR_METRES, SQUARED_ECCENTRICITY = 6_378_137.0, 6.694_379_990_14e-3
"""Of WGS 84."""
FURTHEST_PROJECTED = 500_000
"""Metres from the middle. The plane shortens a distance there by 0.3%."""


class Places(NamedTuple):
    """`values` are [row, 2], as the file has them."""

    values: np.ndarray
    columns: list[str]
    in_degrees: bool


def coordinate_columns(table: Table) -> tuple[list[str], bool]:
    """A plane's coordinates come before degrees, unless `[data] columns` names those."""
    kinds = (DEGREES, PLANE) if DEGREES.keys() & table.roles.keys() else (PLANE, DEGREES)
    for kind in kinds:
        columns = [choose(table, role, names) for role, names in kind.items()]
        if None not in columns:
            return [*map(str, columns)], kind is DEGREES
    return [], False


def read_places(table: Table) -> Places:
    columns, in_degrees = coordinate_columns(table)
    if not columns:
        raise InputError(
            f"{table.name} has no coordinates. Head their columns x and y, or longitude and latitude, or name them in "
            '[data], as columns = { x = "east", y = "north" }.'
        )
    values = np.stack([table.numbers(column) for column in columns], 1)
    for column, own, most in zip(columns, values.T, (360, 90), strict=True) if in_degrees else ():
        table.require(abs(own) <= most, column, f"is past {most} degrees. Are longitude and latitude swapped?")
    return Places(values, columns, in_degrees)


def nearest_neighbours(points: np.ndarray, ranks: list[int]) -> np.ndarray:
    """The distance [point, rank] to the first, second, ... nearest other point. It is infinite if there is none."""
    from scipy.spatial import KDTree

    return KDTree(points).query(points, [rank + 1 for rank in ranks])[0]


def refuse_degrees(places: Places, metres: float, name: str) -> None:
    """Degrees under the headings x and y make an array that is implausibly small, and far from its own origin."""
    points = np.unique(places.values, axis=0)
    if places.in_degrees or len(points) < 2 or not (abs(points).max(0) <= 360).all() or abs(points).max(0).min() > 90:
        return
    extent, gap = np.ptp(points, axis=0).max(), np.median(nearest_neighbours(points, [1]))
    if (metres == 1 and gap < 0.5) or (extent < 3 and gap < 0.2 and abs(points.mean(0)).max() > 5 * extent):
        x, y = places.columns
        raise InputError(
            f"{name}: {x} and {y} look like degrees, since the detectors are only {gap:.2g} apart. If they are, say "
            f'columns = {{ longitude = "{x}", latitude = "{y}" }} in [data]. If not, give them in a smaller unit.'
        )


def projected(degrees: np.ndarray, around: np.ndarray, metres: float, name: str) -> np.ndarray:
    """East and north, in units of this many metres, on the plane that touches the Earth amid the points `around`."""

    def in_space(points: np.ndarray) -> np.ndarray:
        longitude, latitude = np.radians(points).T
        radius = EQUATOR_METRES / np.sqrt(1 - SQUARED_ECCENTRICITY * np.sin(latitude) ** 2)
        across, up = radius * np.cos(latitude), radius * (1 - SQUARED_ECCENTRICITY) * np.sin(latitude)
        return np.stack([across * np.cos(longitude), across * np.sin(longitude), up], 1)

    middle = in_space(around).mean(0)
    up = middle / [1, 1, 1 - SQUARED_ECCENTRICITY]
    east = np.cross([0, 0, 1], up)
    axes = np.stack([east, np.cross(up, east)])
    offsets = in_space(degrees) - middle
    if not np.linalg.norm(offsets, axis=1).max() <= FURTHEST_PROJECTED:
        raise InputError(
            f"{name} has places more than {FURTHEST_PROJECTED // 1000} km from the middle of the detectors. Look for a "
            "wrong sign or a 0 among the degrees, or give projected coordinates as x and y."
        )
    return offsets @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T / metres
