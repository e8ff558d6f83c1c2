"""From the formulas, a mask and a survey to a spatial study, with default priors that do not depend on the units."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from xarray import Variable

from jaxeco.data.layouts.spatial.reader import plane_of
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.families.spatial import cautions
from jaxeco.families.spatial.hazards import Slots
from jaxeco.families.spatial.mask import Mask, detector_spacing
from jaxeco.families.spatial.model import SpatialStudy
from jaxeco.families.spatial.planning import loss_of
from jaxeco.protocol.compiled import compiled
from jaxeco.protocol.groups import Groups, columns_of
from jaxeco.sums.numerics import tally
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor, log_link
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, host
from jaxeco.terms.priors.given import Priors

BEHAVIOURS = ["first", "again"]
MOST_GROUPS = 12
MOST_PAIRS = 30_000_000
"""Of a cell with a slot or an animal. Each holds about 60 bytes while a gradient is worked out."""
MOST_SIMULATED_CELLS = 200_000_000
ANIMALS_A_DETECTOR = 0.25
"""The middle of the default prior on density, in animals for each square of the detectors' spacing."""
PRIOR_DRAWS = 20_000
COUNTS_SHOWN = 10
SPREAD_EDGES = (0, 0.5, 0.75, 1, 1.5, 2, 3, 5)
"""Of the distance from an animal's captures to their middle, in detector spacings."""


class BoundSpatialStudy(SpatialStudy):
    step: np.ndarray  # the usual distance between detectors
    start: np.ndarray  # the log of density and of sigma, from which chains start
    mask: Mask = host()
    groups: dict[str, np.ndarray] = host()
    most_detectors: int = host()
    sigma_is_given: bool = host()

    @property
    def response(self) -> Arrays:
        return {name: values for name, values in self.observed.items() if name != "group"}

    @property
    def pointwise_of(self) -> list[str] | None:
        return sorted(self.groups)

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Each formula's level is moved to a likely value, which in the user's units may be far from 1."""
        position, blocks = jax.random.uniform(key, (self.size,), minval=-0.5, maxval=0.5), self.free_blocks
        starts = {block.name: sum(earlier.size for earlier in blocks[:at]) for at, block in enumerate(blocks)}
        for predictor, target in ((self.density, self.start[0]), (self.g0, -2.5), (self.sigma, self.start[1])):
            if (block := predictor.blocks[0]).size:
                direction = np.arange(block.size) < (1 if predictor.cells is None else block.size)
                shift = _shift_to(predictor.replace(blocks=(block,), groups=()), direction, target)
                position = position.at[starts[block.name] : starts[block.name] + block.size].add(shift * direction)
        return position

    def full_log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """As secr has it, less the log factorial of the number of animals with each history."""
        code = jnp.sum(data["counts"] * np.random.default_rng(0).random(data["counts"].shape[1:]), (1, 2))
        code = jnp.sort(jnp.where(data["is_seen"], code + 1e3 * data["session"] + 17 * data["group"], jnp.nan))
        repeats = jnp.arange(len(code)) - jnp.searchsorted(code, code - 1e-9) + 1
        constant = jnp.sum(data["constant"]) - jnp.sum(jnp.where(jnp.isnan(code), 0, jnp.log(repeats)))
        return self.log_likelihood(params, data) + constant

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        return data["is_seen"].sum()

    def number_seen(self, data: Arrays) -> Arrays:
        return self._sizes(data["in_stratum"].sum(0))

    def tallies(self, data: Arrays) -> Arrays:
        by_detector, is_seen = data["counts"].sum(1, dtype=float), data["is_seen"]
        total, places = by_detector.sum(1), self.detectors - self.detectors.mean(1, keepdims=True)
        shares = by_detector / jnp.maximum(total, 1)[:, None]
        variance = shares @ (places**2).sum(0) - ((shares @ places.T) ** 2).sum(1)
        spread = jnp.sqrt(jnp.maximum(variance, 0)) / self.step
        band = jnp.searchsorted(np.array(SPREAD_EDGES[1:]) - 1e-3, spread)
        return {
            "animals by number of detections": tally(
                jnp.clip(total, 1, COUNTS_SHOWN).astype(int) - 1, is_seen, COUNTS_SHOWN
            ),
            "animals by first occasion": tally(data["counts"].any(2).argmax(1), is_seen, self.usage.shape[1]),
            "animals by spread of captures": tally(band, total > 1, len(SPREAD_EDGES)),
            "animals by detector": (by_detector > 0).sum(0, dtype=float),
        }

    def refuse_impossible(self, source: str) -> None:
        visited = self.observed["counts"].any(1)
        if not (self.sigma_is_given or any(np.ptp(self.detectors[:, own], axis=1).any() for own in visited)):
            raise InputError(
                f"{source}: no animal was recaptured at a second place, so the data say nothing of sigma or density. "
                'Give sigma a prior from other studies, as sigma = "LogNormal(4, 0.2)", or a value under [fixed].'
            )

    def verdict(self, draws: Mapping[str, np.ndarray]) -> cautions.Verdict:
        return cautions.judged(self, self.mask, self.most_detectors, draws)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
        return cautions.mask_cautions(self.mask, self.verdict(flat))

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        is_known = all(name in truth and not np.isnan(truth[name]).any() for name in self.parameters)
        if not is_known:
            return self._with_room(np.max(_expected_under_prior(self, dict(truth))))
        params = {name: np.asarray(truth[name], float) for name in self.parameters}
        return self._with_room(
            *_expected_and_seen(self, params, {name: own[:1] for name, own in self.observed.items()})
        )

    def ready_to_replicate(self, draws: Mapping[str, np.ndarray]) -> Self:
        with jax.enable_x64(True):
            return self._with_room(np.max(_expected_at(self, dict(draws))))

    def _with_room(self, expected: Any, seen: Any = None) -> Self:
        """Seven sds above the mean. A prior's mean is the largest of many draws, with a quarter more."""
        means = (1.25 * float(expected),) * 2 if seen is None else (float(expected), float(seen))
        capacity, most_seen = (mean + 7 * math.sqrt(mean) + 7 for mean in means)
        if not capacity * self.usage[0].size <= MOST_SIMULATED_CELLS or most_seen * self.cells.shape[1] > MOST_PAIRS:
            raise InputError(
                f"The mask could hold {capacity:,.0f} animals, which is too many to simulate. Narrow the prior on "
                "density, or give density, g0 and sigma under [truth]."
            )
        return self.replace(capacity=int(capacity), most_seen=int(most_seen))


def _shift_to(predictor: Predictor, direction: np.ndarray, target: Any) -> Array:
    def miss(shift: Array) -> Array:
        level = predictor.linear(predictor.blocks[0].constrain(shift * direction, {})[0]).mean()
        return jnp.nan_to_num(jnp.abs(level - target), nan=jnp.inf) + 0.05 * jnp.abs(shift)

    shifts = jnp.arange(-30, 30, 0.25)
    return shifts[jnp.argmin(jax.vmap(miss)(shifts))]


@compiled
def _expected_at(study: SpatialStudy, draws: Arrays) -> Array:
    return jax.lax.map(lambda params: jnp.exp(study.log_expected(params)).sum(), draws)


@compiled
def _expected_under_prior(study: SpatialStudy, truth: Arrays) -> Array:
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    return jax.lax.map(lambda key: jnp.exp(study.log_expected(study.draw_prior(key, truth))).sum(), keys)


@compiled
def _expected_and_seen(study: SpatialStudy, params: Arrays, observed: Arrays) -> tuple[Array, Array]:
    _, seen, missed = study._sums(params, study.prepare(observed))
    return (seen + missed).sum(), seen.sum()


def groups_of(survey: Survey, formulas: Mapping[str, str]) -> tuple[Groups, dict[str, np.ndarray]]:
    """Unseen animals have covariates too, so each combination of those in the formulas is a population of its own."""
    grid = Grid.over(survey, "animal")
    columns = [grid.column(name, "a formula") for name in columns_of(formulas, grid.columns)]
    grid.in_use(columns, "", "its group")
    groups = Groups.of(grid, columns, np.ones(1, bool))
    if len(groups.examples) > MOST_GROUPS:
        raise InputError(
            f"{survey.name}: {listing(columns)} would make {len(groups.examples):,} groups of animals, and at most "
            f"{MOST_GROUPS} can each have their density. Cut a measurement into a few classes."
        )
    return groups, {name: grid.columns[name][groups.examples] for name in columns}


def bind(survey: Survey, priors: Priors, formulas: Mapping[str, str], mask: Mask, **options: str) -> BoundSpatialStudy:
    (groups, values), detectors, usage = groups_of(survey, formulas), plane_of(survey), survey.observed["usage"].values
    labels = [", ".join(cell) for cell in pd.MultiIndex.from_product(groups.axes.values())] if values else ["all"]
    covariates = {
        name: own.isel(cell=mask.rows, missing_dims="ignore")
        for name, own in survey.covariates.items()
        if mask.rows is not None or "cell" not in own.dims
    }
    covariates |= {name: Variable("group", own) for name, own in values.items()}
    covariates |= {axis: Variable("cell", own) for axis, own in zip("xy", mask.points.T, strict=True)}
    cells = numbered(1, len(mask.points)) if mask.rows is None else [survey.coords["cell"][row] for row in mask.rows]
    coords = survey.coords | {"group": labels, "behaviour": BEHAVIOURS, "cell": cells}
    whole = dataclasses.replace(survey, coords=coords, covariates=covariates)
    on_cells = Grid.over(whole, "session", "group", "cell").with_axis("session", "session")
    at_detectors = Grid.over(whole, "session", "group", "behaviour", "occasion", "detector")
    for name, axis in (
        ("session", "session"),
        ("time", "occasion"),
        ("behaviour", "behaviour"),
        ("detector", "detector"),
    ):
        at_detectors = at_detectors.with_axis(name, axis)
    at_detectors = at_detectors.where(usage[:, None, None] > 0)

    step, square = detector_spacing(detectors), survey.facts["square"]
    usual = ANIMALS_A_DETECTOR / (step**2 * square)
    sigma_is_given = any(priors.mentions(name) or priors.fixed.has_whole(name) for name in ("sigma", "sigma_coef"))
    density = Predictor.of("density", formulas["density"], on_cells, priors, log_link(usual, 2.5))
    g0 = Predictor.of("g0", formulas["g0"], at_detectors, priors)
    sigma = Predictor.of("sigma", formulas["sigma"], at_detectors, priors, log_link(step, 1.5))
    # Occasions can be added together unless traps compete, or what befell an animal on one changes the next.
    pooled = options["detector"] != "multi" and max(g0.shape[2], sigma.shape[2]) == 1 and not loss_of(survey)
    slots = Slots.of(g0, sigma, usage, len(labels), options["detector"] == "proximity", pooled)
    seen = int(survey.observed["counts"].values.any((1, 2)).sum())
    if (pairs := (len(slots.detector) + seen) * len(cells)) > MOST_PAIRS:
        raise InputError(
            f"{len(cells):,} cells, by {seen:,} animals and {len(slots.detector):,} settings of a detector, make "
            f"{pairs:,} pairs, past the limit of {MOST_PAIRS:,}. Raise spacing, or let g0 and sigma vary less."
        )
    in_density = columns_of({"density": formulas["density"]}, values)
    if in_density and len(in_density) < len(values):
        raise InputError(f"The formula for density must have all of {listing(values)}, which make the groups, or none.")
    has_shares = len(labels) > 1 and not in_density
    middle, spread = detectors.mean(0), survey.facts.get("spread") or step
    rough = max(seen, 1) / len(usage) / (len(mask.points) * mask.spacing**2 * square) * 2
    study = BoundSpatialStudy(
        density=density,
        g0=g0,
        sigma=sigma,
        share=Parameter.shares("share", priors, Quantity({"group": labels})) if has_shares else None,
        slots=slots,
        usage=usage,
        origin=middle,
        detectors=np.ascontiguousarray((detectors - middle).T),
        cells=np.ascontiguousarray((mask.points - middle).T),
        area=np.asarray(mask.spacing**2 * square),
        loss=np.asarray(loss_of(survey)),
        strata=(len(usage), len(labels)),
        step=np.asarray(step),
        start=np.log([rough if seen else usual, spread]),
        mask=mask,
        groups=values,
        most_detectors=survey.facts.get("most_captures", 1),
        sigma_is_given=sigma_is_given,
        observed={name: survey.observed[name].values for name in ("counts", "lost")}
        | {"session": survey.observed["in_session"].values, "group": groups.index.astype(np.int32)},
        detector=options["detector"],
        key=options["key"],
    )
    return study.replace(reports=_labels(study, whole))


def _labels(study: SpatialStudy, survey: Survey) -> dict[str, Quantity]:
    def over(*axes: str, **options: Any) -> Quantity:
        return Quantity({axis: survey.coords[axis] for axis in axes if survey.size(axis) > 1}, **options)

    reports = {"N": over("session", "group", whole=True)}
    reports |= {"N_total": over("session", whole=True)} if survey.size("group") > 1 else {}
    reports |= {"mean_density": over("session")} if study.has_mean_density else {}
    reports |= {f"centre_{axis}": Quantity({"animal": survey.coords["animal"]}, role="unit") for axis in "xy"}
    tallies = {
        "animals by number of detections": {"detections": [*numbered(1, COUNTS_SHOWN - 1), f"{COUNTS_SHOWN}+"]},
        "animals by first occasion": {"occasion": survey.coords["occasion"]},
        "animals by spread of captures": {"detector spacings": [f"{edge:g}+" for edge in SPREAD_EDGES]},
        "animals by detector": {"detector": survey.coords["detector"]},
    }
    return reports | {name: Quantity(axes, role="tally") for name, axes in tallies.items()}
