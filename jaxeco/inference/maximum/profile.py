"""Profile likelihood intervals (Venzon and Moolgavkar 1988, Applied Statistics 37:87-94), for any row of a summary.

The maximum of the likelihood less a penalty on the row's distance from a target lies on the row's profile, however
weak the penalty. So the target is moved until the likelihood there has dropped by half the chi-squared quantile.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtri, expit

from jaxeco.inference.maximum.estimates import Estimates
from jaxeco.inference.maximum.likelihood import Likelihood, report_at
from jaxeco.inference.maximum.search import NEAR, Summit, climb, pulled_in
from jaxeco.inference.maximum.stencil import LEVEL
from jaxeco.protocol.study import Study
from jaxeco.terms.node import Arrays

STIFFNESS = 10.0
FURTHEST_LINK = 16.0
MOST_DOUBLINGS = 8

Row = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A row on its link scale, and its gradient."""


def _row(study: Study, data: Arrays, position: Array, row: Array, *, names: tuple[str, ...]) -> Array:
    def value(at: Array) -> Array:
        values = study.with_derived(report_at(study, data, at).values)
        return jnp.concatenate([jnp.ravel(values[name]) for name in names])[row]

    found, gradient = jax.value_and_grad(value)(position)
    return jnp.append(gradient, found)


def profiled(likelihood: Likelihood, summit: Summit, estimates: Estimates, c_hat: float) -> pd.DataFrame:
    """`low` and `high` for the functions of the parameters. A latent has variance that no profile holds."""
    top = likelihood.report(summit.position)
    known = likelihood.study.with_derived(
        {name: each for name, each in top.values.items() if name not in top.variances}
    )
    names = tuple(name for name, each in estimates.quantities.items() if name in known and not each.whole)
    rows = [row for name in names for row in estimates.quantities[name].rows(name)]
    program, ends = likelihood.program(_row, np.int32(0), names=names), {}
    drop = c_hat * chdtri(1, 1 - LEVEL) / 2
    for number, name in enumerate(rows):
        own = estimates.table.loc[name]
        if own["se"] == 0 or own["log_normal"]:
            continue
        link = _Link(own["least"], own["most"])

        def row(position: np.ndarray, number: int = number, link: _Link = link) -> tuple[float, np.ndarray]:
            both = np.array(program(position, np.int32(number)))
            value, slope = link.forward(both[-1])
            return value, np.nan_to_num(slope * both[:-1])

        scale = float(np.nan_to_num(own["se"] * link.forward(own["estimate"])[1], nan=np.inf))
        # A coefficient may be in any units, so without an error its scale is that of the sampler's coordinates.
        inward, slope = row(pulled_in(summit.position, summit.middle))
        if not np.isfinite(scale) or link.is_logit:
            far = 0 if link.is_logit else abs(row(summit.position)[0] - inward)
            scale = min(scale, max(float(np.linalg.norm(slope)), far / 32) or 1.0)
        # An estimate that ran off to infinity has no end on that side, and a search so far out only loses its way.
        ran = np.sign(row(summit.position)[0] - inward) * (name in estimates.boundary and not link.is_logit)
        ends[name] = [
            link.inverse(sign * np.inf if sign == ran else _end(likelihood, summit, row, sign * scale, drop, link))
            for sign in (-1, 1)
        ]
    return pd.DataFrame.from_dict(ends, orient="index", columns=["low", "high"])


class _Link:
    def __init__(self, least: float, most: float) -> None:
        self.is_logit, self.is_log = most == 1, least == 0 and most != 1
        self.furthest = FURTHEST_LINK if self.is_logit else np.inf

    def forward(self, value: float) -> tuple[float, float]:
        """The value on the link scale, and the link's slope."""
        if self.is_logit:
            value = float(np.clip(value, 1e-300, 1 - 1e-16))
            return np.log(value) - np.log1p(-value), 1 / (value * (1 - value))
        return (np.log(max(value, 1e-300)), 1 / max(value, 1e-300)) if self.is_log else (value, 1.0)

    def inverse(self, value: float) -> float:
        return float(expit(value) if self.is_logit else np.exp(value) if self.is_log else value)


def _end(likelihood: Likelihood, summit: Summit, row: Row, step: float, drop: float, link: _Link) -> float:
    """One end on the link scale, which is infinite if the likelihood never drops that far."""
    from scipy.optimize import brentq

    flat = summit.directions[:, summit.flat]
    out = (summit.position - summit.middle) @ flat
    # What lies on a boundary may have to leave it, and has no gradient there to do so by.
    released = summit.position - flat @ (out - np.clip(out, -NEAR, NEAR))
    inside = [summit.position]

    @cache
    def towards(target: float) -> tuple[float, float]:
        def penalised(position: np.ndarray) -> tuple[float, np.ndarray]:
            (height, gradient), (value, slope) = likelihood(position), row(position)
            miss = (value - target) / step
            if not np.isfinite(miss):
                return -np.inf, gradient * 0
            return height - STIFFNESS * miss**2 / 2, gradient - STIFFNESS * miss / step * slope

        starts = [inside[-1], released][: 1 + flat.any()]
        position = max((climb(penalised, start) for start in starts), key=lambda each: each[0])[1]
        excess = min(summit.height - likelihood(position)[0], 100 * drop) - drop
        inside.extend([position] * bool(excess < 0))
        return excess, row(position)[0]

    origin = near = float(np.clip(row(summit.position)[0], -link.furthest, link.furthest))
    for doubling in range(1, MOST_DOUBLINGS + 1):
        far = float(np.clip(origin + step * 2**doubling, -link.furthest, link.furthest))
        if far == near:
            break
        if towards(far)[0] > 0:
            if towards(near)[0] > 0:
                return np.nan
            return towards(brentq(lambda target: towards(target)[0], near, far, xtol=abs(step) * 1e-5))[1]
        near = far
    return np.inf * step
