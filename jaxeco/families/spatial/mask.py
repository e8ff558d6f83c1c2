"""The cells over which activity centres are summed: the user's own, or a lattice around the detectors."""

from typing import NamedTuple

import numpy as np

from jaxeco.data.layouts.spatial.places import nearest_neighbours
from jaxeco.errors import InputError

MOST_CELLS, USUAL_MOST_CELLS = 50_000, 20_000
BUFFER_IN_SPREADS = {"half-normal": 4.5, "exponential": 5.5}
"""The spread of an animal's captures is near sigma under the first key, and 1.7 sigma under the second."""
SPACING_IN_SPREADS = {"half-normal": 0.625, "exponential": 0.5}
"""A sum over cells nears its integral far sooner for a smooth key than for one with a peak."""


class Mask(NamedTuple):
    """`points` are [cell, 2]. `rows` are those of the user's table, if it is theirs."""

    points: np.ndarray
    spacing: float
    buffer: float
    rows: np.ndarray | None


def distance_to_nearest(points: np.ndarray, detectors: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return KDTree(detectors).query(points)[0]


def detector_spacing(detectors: np.ndarray) -> float:
    distinct = np.unique(detectors, axis=0)
    if len(distinct) < 2:
        raise InputError("Spatial captures need detectors at two places or more. For one place, use the closed family.")
    return float(np.median(nearest_neighbours(distinct, [1])))


def spacing_for(spread: float, most_detectors: int, key: str) -> float:
    """The centre of an animal that is seen at many detectors is known closely, and needs finer cells."""
    return spread * SPACING_IN_SPREADS[key] * min(1, 2.4 / np.sqrt(most_detectors))


def lattice(detectors: np.ndarray, buffer: float, spacing: float) -> np.ndarray | None:
    """The points within `buffer` of a detector, or None if they are far too many."""
    reach, middle = int(np.ceil(buffer / spacing)) + 1, (detectors.min(0) + detectors.max(0)) / 2
    if reach**2 > MOST_CELLS:
        return None
    steps = np.stack(np.meshgrid(*[np.arange(-reach, reach + 1)] * 2), -1).reshape(-1, 2) @ [1, 1j]
    near = np.zeros(0, complex)
    for nearest in np.array_split(np.round((detectors - middle) / spacing) @ [1, 1j], len(detectors) // 20 + 1):
        if len(near := np.union1d(near, nearest[:, None] + steps)) > 8 * MOST_CELLS:
            return None
    points = middle + spacing * np.stack([near.real + 0.5, near.imag + 0.5], 1)
    return points[distance_to_nearest(points, detectors) <= buffer]


def own_mask(detectors: np.ndarray, buffer: float, spacing: float, may_coarsen: bool) -> Mask:
    points = lattice(detectors, buffer, spacing)
    while may_coarsen and (points is None or len(points) > USUAL_MOST_CELLS):
        points = lattice(detectors, buffer, spacing := 1.25 * spacing)
    if points is None or not 0 < len(points) <= MOST_CELLS:
        fault = "no cell" if points is not None and not len(points) else f"more than {MOST_CELLS:,} cells"
        raise InputError(
            f"A buffer of {buffer:g} and a spacing of {spacing:g} give {fault}. "
            "Both are in the unit of the coordinates. Leave them out to have them chosen."
        )
    return Mask(points, spacing, buffer, None)


def users_mask(points: np.ndarray, detectors: np.ndarray, buffer: float | None, spacing: float | None) -> Mask:
    """A cell's area is the square of the spacing, which is read off the points only if they are a square lattice."""
    if len(points) > MOST_CELLS:
        raise InputError(f"The mask has {len(points):,} cells, past the limit of {MOST_CELLS:,}. Make it coarser.")
    neighbours = nearest_neighbours(points, [1, 3, 5])
    first, third, fifth = np.median(neighbours, 0)
    is_square = np.mean(abs(neighbours[:, 0] / first - 1) < 0.01) > 0.9 and third < 1.01 * first < 0.9 * fifth
    if spacing is None and not is_square:
        raise InputError(
            "The points of the mask are not a square lattice, so the area of a cell is unknown. Set spacing in the "
            "model file to the square root of that area, in the unit of the coordinates."
        )
    if spacing is not None and is_square and abs(spacing / first - 1) > 0.02:
        raise InputError(
            f"spacing is {spacing:g}, but the points of the mask are {first:.6g} apart, and density would be wrong by "
            "the square of their ratio. Leave spacing out."
        )
    spacing, distances = float(spacing or first), distance_to_nearest(points, detectors)
    if distances.min() > 5 * spacing:
        raise InputError(
            f"The nearest cell of the mask is {distances.min():.6g} from any detector. Give the mask and the detectors "
            "the same coordinates, in the same unit, and look whether x and y are swapped."
        )
    rows = np.flatnonzero(distances <= (np.inf if buffer is None else buffer))
    if not len(rows):
        raise InputError(f"No cell of the mask is within the buffer of {buffer:g}. Raise it, or leave it out.")
    return Mask(points[rows], spacing, float(np.quantile(distances[rows], 0.98)), rows)
