"""All that a maximum likelihood fit reports, and which of its estimates lie on a boundary or a ridge.

Both show as directions in which the information is zero. A ridge is there at all values of the parameters, where
the Jacobian of the units' log-probabilities has a null direction (Cole, Morgan and Titterington 2010), and it takes one
from the count of parameters. A boundary is there only at the maximum, and its parameter still counts.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.inference import runtime
from jaxeco.inference.maximum.likelihood import Likelihood, differences
from jaxeco.inference.maximum.search import FAR, SAME_HEIGHT, Summit, pulled_in, search
from jaxeco.inference.maximum.stencil import DRAWS, LEVEL, PROBE_SCALES, STEP, Stencil, with_intervals
from jaxeco.protocol.study import Study
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

MOST_PARAMETERS = 1000
MOST_UNITS = 10_007
"""More are added together in turn, which keeps the rank of their Jacobian."""
NULL_RATIO, MOVES = 1e-7, 1e-3
NEAR_LIMIT = 1e-3


class Estimates(NamedTuple):
    """`points` has each quantity at the points of the `stencil`, and `table` a row for each of its elements."""

    quantities: dict[str, Quantity]
    points: Arrays
    stencil: Stencil
    table: pd.DataFrame
    states: Arrays
    log_likelihood: float
    parameters: int
    sample_size: float
    boundary: list[str]
    ridge: list[str]
    tied: list[str]
    """The rows that have other values at another maximum of the same height."""


def estimate(study: Study, observed: Arrays, seed: int = 0, level: float = LEVEL) -> Estimates:
    """The table for one data set, under a study from `for_maximum`. Data sets of one shape share the compilation."""
    with runtime.computing():
        likelihood = Likelihood(study, observed)
        return estimates_at(likelihood, search(likelihood, seed), seed, level=level, draws=0)


def refuse_too_large(study: Study) -> None:
    if study.size > MOST_PARAMETERS:
        raise InputError(
            f"This model has {study.size:,} parameters, and maximum likelihood takes {MOST_PARAMETERS:,} at most. "
            "Look for a column of numbers that was read as a factor, or fit its posterior."
        )


def estimates_at(
    likelihood: Likelihood, summit: Summit, seed: int, c_hat: float = 1.0, level: float = LEVEL, draws: int = DRAWS
) -> Estimates:
    study, generator = likelihood.study, np.random.default_rng(seed)
    top = jax.device_get(likelihood.report(summit.position))
    quantities = {name: each for name, each in study.quantities().items() if name in top.values}
    shapes = {name: each.shape for name, each in quantities.items()}
    shapes |= {name: np.shape(values) for name, values in top.values.items() if name[0] == "_"}

    def values_at(position: np.ndarray) -> np.ndarray:
        values = likelihood.report(position).values
        return np.concatenate([np.asarray(values[name]).ravel() for name in shapes], dtype=float)

    sds = np.where(summit.flat, np.inf, np.abs(summit.curvatures + 1e-300) ** -0.5)
    stencil = Stencil(sds / STEP)
    values = np.array([values_at(each) for each in _positions(summit, sds * np.sqrt(c_hat), draws, generator)])
    delta = stencil.variance(values)
    variance = delta + _joined(top.variances, shapes)
    designed = study.design_errors(_split(values[0], shapes), _split(variance, shapes))
    by_design, df = (_joined({name: pair[at] for name, pair in designed.items()}, shapes, np.nan) for at in (0, 1))
    variance, floor = np.where(np.isnan(by_design), variance, by_design), _joined(top.number_seen, shapes, np.nan)

    rows = pd.Index([row for name, each in quantities.items() for row in each.rows(name)], name="name")
    values, delta, variance, df, floor = (each[..., : len(rows)] for each in (values, delta, variance, df, floor))
    stencil, values = _with_own_variance(stencil, values, np.fmax(variance - delta, 0), c_hat, generator)
    whole = _joined({name: each.whole for name, each in quantities.items()}, shapes)[: len(rows)] > 0
    table = stencil.errors(values, whole, floor).set_index(rows)
    has_design = ~np.isnan(df) & table["se"].notna().to_numpy()
    table.loc[has_design, "se"], table.loc[has_design, "df"] = np.sqrt(c_hat * variance[has_design]), df[has_design]
    table["log_normal"] |= has_design & (table["most"] > 1)

    lost, on_ridge = _ridges(likelihood, summit, shapes, generator)
    gap = np.minimum(table["estimate"] - table["least"], table["most"] - table["estimate"])
    is_flat, is_inside = table["se"].isna() & table["estimate"].notna(), ~(gap < NEAR_LIMIT)
    is_ridge = is_flat & is_inside & (on_ridge[: len(rows)] | (table["most"] == 1))
    rivals = [position for height, position in summit.ends if height > summit.height - SAME_HEIGHT]
    moved = np.max([np.abs(values_at(each)[: len(rows)] - values[0]) for each in [summit.position, *rivals]], axis=0)
    boundary, ridge, tied = (
        list(rows[each]) for each in (is_flat & ~is_ridge, is_ridge, moved > table["se"] / 2 + 1e-9)
    )
    points = _split(values, {name: shapes[name] for name in quantities})
    if study.expressions:
        every = runtime.run(_with_derived, study, points)
        added = {name: each for name, each in study.quantities().items() if name in every and name not in points}
        quantities, points = quantities | added, points | {name: every[name] for name in added}
        for name, each in added.items():
            own = stencil.errors(points[name].reshape(len(values), -1))
            # A comparison is true or false at the maximum, and has no slope.
            own = own.assign(se=np.nan) if each.whole else own
            table = pd.concat([table, own.set_index(pd.Index(each.rows(name), name="name"))])
    uncounted = len(_uncounted(study)) + study.uncounted_parameters
    return Estimates(
        quantities,
        points,
        stencil,
        with_intervals(table, level),
        {name: top.values[name] for name in study.quantities("unit") if name in top.values},
        float(top.log_likelihood),
        study.size - uncounted - lost,
        float(top.sample_size),
        boundary,
        ridge,
        tied,
    )


def _uncounted(study: Study) -> np.ndarray:
    """The coordinates of the blocks that the reported likelihood leaves out."""
    return np.flatnonzero(
        [block.name in study.uncounted_blocks for block in study.free_blocks for _ in range(block.size)]
    )


def _with_derived(study: Study, points: Arrays) -> Arrays:
    return jax.vmap(study.with_derived)(points)


def _joined(named: Arrays, shapes: Mapping[str, tuple[int, ...]], absent: float = 0.0) -> np.ndarray:
    """All the elements in one row."""
    return np.concatenate(
        [np.broadcast_to(np.asarray(named.get(name, absent), float), shape).ravel() for name, shape in shapes.items()]
    )


def _split(values: np.ndarray, shapes: Mapping[str, tuple[int, ...]]) -> Arrays:
    parts = np.split(values, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])[:-1], -1)
    return {name: part.reshape(values.shape[:-1] + shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def _positions(summit: Summit, sds: np.ndarray, draws: int, generator: np.random.Generator) -> np.ndarray:
    """The points of a stencil. Probes and draws come in opposite pairs."""
    size, steps = len(sds), STEP * summit.directions.T
    far = PROBE_SCALES[:, None] * generator.standard_normal((len(PROBE_SCALES), size))
    far[-1] = PROBE_SCALES[-1]
    noise = generator.standard_normal((draws // 2, size)) * np.where(np.isinf(sds), 0, sds) @ summit.directions.T
    near = summit.position + np.concatenate([np.zeros((1, size)), steps, -steps])
    return np.concatenate(
        [near, summit.middle + far, summit.middle - far, summit.position + noise, summit.position - noise]
    )


def _with_own_variance(
    stencil: Stencil, values: np.ndarray, own: np.ndarray, c_hat: float, generator: np.random.Generator
) -> tuple[Stencil, np.ndarray]:
    """A latent varies even at known parameters. That gets a direction of its own, which moves nothing else."""
    centre, up, down, probes, draws = stencil.parts(values)
    rows = np.flatnonzero(own > 0)
    steps = np.zeros((len(rows), len(own)))
    steps[np.arange(len(rows)), rows] = STEP * np.sqrt(own[rows])
    with np.errstate(invalid="ignore"):
        noisy = draws + np.sqrt(c_hat * own) * generator.standard_normal(draws.shape)
        draws = np.where(own > 0, np.maximum(noisy, 0), draws)
    spreads = np.append(stencil.spreads, np.full(len(rows), 1 / STEP)) * np.sqrt(c_hat)
    return Stencil(spreads), np.concatenate([centre, up, centre + steps, down, centre - steps, probes, draws])


def _ridges(
    likelihood: Likelihood, summit: Summit, shapes: Mapping[str, tuple[int, ...]], generator: np.random.Generator
) -> tuple[int, np.ndarray]:
    """How many directions no value of the parameters would make estimable, and which rows move along them."""

    def units_and_values(position: np.ndarray) -> np.ndarray:
        report = likelihood.report(position)
        units = np.zeros(0) if report.units is None else np.asarray(report.units)
        pooled = np.bincount(np.arange(len(units)) % MOST_UNITS, units, likelihood.size) if len(units) else units
        return np.concatenate([_joined(report.values, shapes), pooled])

    rows, found = len(_joined({}, shapes)), [(int(summit.flat.sum()), np.zeros(0, bool))]
    if not summit.flat.any():
        return 0, np.zeros(rows, bool)
    # At a single point a direction can be flat by chance, so the better of two is taken.
    for _ in range(2):
        typical = pulled_in(summit.position, summit.middle) + generator.uniform(-0.2, 0.2, likelihood.size)
        slopes, jacobian = np.split(np.nan_to_num(differences(units_and_values, typical)), [rows])
        if len(jacobian):
            # What the units leave out is not thereby a ridge.
            jacobian = np.vstack(
                [jacobian, np.eye(likelihood.size)[_uncounted(likelihood.study)] * np.abs(jacobian).max()]
            )
            _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
            null = directions[strengths <= NULL_RATIO * strengths[0]].T
        else:  # Without units, a ridge is a flat direction along which the search did not run far out.
            null = summit.directions[:, summit.flat]
            null = null[:, np.abs((summit.position - summit.middle) @ null) < FAR]
        found.append((null.shape[1], np.linalg.norm(slopes @ null, axis=1) > MOVES * np.linalg.norm(slopes, axis=1)))
    return min(count for count, _ in found), min(found[1:], key=lambda each: each[0])[1]
