"""The highest point of a likelihood: L-BFGS from several starts, and then Newton's steps from the best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.inference.maximum.likelihood import Likelihood

STARTS, STARTS_IN_DOUBT = 5, 20
SAME_HEIGHT = 1e-3
FAR, NEAR = 4.0, 1.5
"""Distances from the middle of the starts. Far out, a probability is so near 0 or 1 that it has no gradient."""
MOST_ITERATIONS, MOST_NEWTON_STEPS = 3000, 30
SETTLED, UNSETTLED = 1e-9, 1e-4
"""What Newton's next step would gain: when to stop, and when to warn."""
FLAT, FLAT_RATIO = 1e-5, 1e-8
"""A curvature below the first, or below the second times the largest, is taken for none."""

Height = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Summit(NamedTuple):
    """`curvatures` and the columns of `directions` are the eigenvalues and vectors of the observed information."""

    position: np.ndarray
    height: float
    curvatures: np.ndarray
    directions: np.ndarray
    converged: bool
    middle: np.ndarray
    ends: list[tuple[float, np.ndarray]]
    """The height and position at which each start ended."""
    flat: np.ndarray
    """Which directions have no information."""


def search(
    likelihood: Likelihood, seed: int, least_starts: int = STARTS, tick: Callable[[float], None] = lambda _: None
) -> Summit:
    """`tick` is told of each share of the work as it is done. What follows the starts costs about two of them."""
    starts, ends = likelihood.starts(seed), []
    likelihood(starts[0])
    tick(0)
    for count, start in enumerate(starts, 1):
        end = climb(likelihood, start)
        # A long step can land on a plateau, which is no maximum. From nearer in, a true boundary is reached again.
        if np.abs(end[1] - starts[0]).max(initial=0) > FAR:
            end = max(end, climb(likelihood, pulled_in(end[1], starts[0])), key=lambda each: each[0])
        ends += [end] * bool(np.isfinite(end[0]))
        tick(1 / (least_starts + 2))
        heights = [height for height, _ in ends]
        if len(ends) >= least_starts and (np.ptp(heights) < SAME_HEIGHT or count >= STARTS_IN_DOUBT):
            break
    if not ends:
        raise InputError(
            "these data have no probability under this model wherever it was started. Look for a fixed value that "
            "rules them out, or a covariate with extreme values."
        )
    position, height, curvatures, directions, converged = _settle(likelihood, max(ends, key=lambda each: each[0])[1])
    flat = curvatures < _least_curvature(curvatures)
    for at in np.flatnonzero(flat & (curvatures > 0)):
        flat[at] = not _is_parabola(likelihood, position, directions[:, at] / np.sqrt(curvatures[at]))
    return Summit(position, height, curvatures, directions, converged, starts[0], ends, flat)


def _is_parabola(likelihood: Likelihood, position: np.ndarray, error: np.ndarray) -> bool:
    """Whether a slight curvature holds far out on both sides, as it does for a year beside its square.

    Towards a boundary the likelihood drops on one side only, and off a curved ridge far more steeply.
    """
    drops = likelihood(position)[0] - np.array([likelihood(position + sign * error / 4)[0] for sign in (-1, 1)])
    return bool(np.all(np.abs(32 * drops - 1) < 0.5))


def pulled_in(position: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return middle + np.clip(position - middle, -NEAR, NEAR)


def climb(height: Height, start: np.ndarray) -> tuple[float, np.ndarray]:
    from scipy.optimize import minimize

    first = height(start)[0]
    if not (np.isfinite(first) and len(start)):
        return first, start

    def depth(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = height(position)
        # The line search backs away from a finite wall, and stops at an infinite one.
        return -max(value, first - abs(first) - 100), -gradient

    options = {"maxiter": MOST_ITERATIONS, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-6}
    found = minimize(depth, start, jac=True, method="L-BFGS-B", options=options).x
    return height(found)[0], found


def _least_curvature(curvatures: np.ndarray) -> float:
    return max(FLAT, FLAT_RATIO * curvatures.max(initial=0))


def _settle(likelihood: Likelihood, position: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, bool]:
    """Towards a boundary each step shrinks the curvature, until it cannot be mistaken for information."""
    for steps in range(MOST_NEWTON_STEPS + 1):
        value, gradient = likelihood(position)
        curvatures, directions = np.linalg.eigh(likelihood.information(position))
        least, slopes = _least_curvature(curvatures), directions.T @ gradient
        along = np.clip(slopes / np.maximum(np.abs(curvatures), least / 100), -1, 1)
        is_saddle = curvatures < -10 * least
        gain = slopes @ along
        if steps == MOST_NEWTON_STEPS or (gain < SETTLED and not is_saddle.any()):
            break
        move = directions @ np.where(is_saddle, np.where(slopes < 0, -0.5, 0.5), along)
        tries = (position + move / 2**halvings for halvings in range(16))
        if (better := next((each for each in tries if likelihood(each)[0] > value), None)) is None:
            break
        position = better
    return position, value, curvatures, directions, bool(gain < UNSETTLED and not (curvatures < -1e3 * least).any())
