"""What fitting asks of the model beyond its mathematics: starts, room to simulate, checks, and a maximum's errors."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxeco.data.layouts.distances.pairs import BOTH, SECOND
from jaxeco.errors import InputError
from jaxeco.families.distance import cautions
from jaxeco.families.distance.adjustments import NAME as ADJUSTMENT
from jaxeco.families.distance.detection import bin_of
from jaxeco.families.distance.encounters import Encounters
from jaxeco.families.distance.model import DistanceSampling
from jaxeco.protocol.compiled import compiled
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import MOST_SIMULATED
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import parts_of
from jaxeco.terms.node import Arrays, host

PRIOR_DRAWS, TYPICAL_DRAWS, MOST_TRIES = 20_000, 200, 200_000
MOST_TRANSECTS_SHOWN, MOST_OBJECTS_SHOWN = 60, 20


class DistanceStudy(DistanceSampling):
    shown_edges: np.ndarray
    starts: np.ndarray | None = None  # [2, coordinate]: which are the logarithm of sigma, and which that of density
    line: np.ndarray = host()  # [transect]: the same for repeated surveys

    def first_position(self, key: Array, data: Arrays) -> Array:
        """Near half the truncation distance and twice the density seen, whatever their units."""
        assert self.starts is not None
        guesses = jnp.stack([self.detection.edges[-1] / 2, 2 * (data["seen"] + 1) / self.strips.sum()])
        return super().first_position(key, data) / 2 + jnp.log(guesses) @ self.starts

    # Simulating

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        draw, adjustment = partial(super().draw_prior, truth=truth), self.detection.adjustment
        if adjustment is None:
            return draw(key)
        return jax.lax.while_loop(
            lambda state: (state[0] < MOST_TRIES) & ~adjustment.holds(state[1]),
            lambda state: (state[0] + 1, draw(jax.random.fold_in(key, state[0]))),
            (1000, draw(key)),  # The numbers below are the blocks' own.
        )[1]

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        ready = super().ready_to_simulate(truth)
        if ready.detection.adjustment is not None and not _can_be_drawn(ready, dict(truth)):
            raise InputError(
                f"With these values or priors of {ADJUSTMENT}, detection rises with distance or falls below zero. "
                "Bring them nearer to 0, or use fewer orders."
            )
        if ready.total is not None:
            most = ready.total.capacity
            return ready.replace(capacity=min(most, _room(most * float(np.sum(self.in_strips({}))))))
        # Only density matters here, so detection need not be drawn until it holds.
        plain = ready.replace(detection=ready.detection.replace(adjustment=None))
        return ready._with_room(np.asarray(_most_under_prior(plain, dict(truth))))

    def ready_to_replicate(self, draws: Mapping[str, np.ndarray]) -> Self:
        if self.total is not None:
            return self.ready_to_simulate({self.total.name: draws[self.total.name].max(0)})
        return self._with_room(np.asarray(_most_at(self, dict(draws))))

    def _most_expected(self, params: Arrays) -> Array:
        """The objects expected in the strips, with factors of lines that are passed less than once in 1e5."""
        there = (self.in_strips(params) / self.strips)[self.kind] * self.regions.strips
        if self.clumping is None:
            return there.sum()
        there, depth = self.clumping.by_line(there), 12 / params["concentration"]
        return there.sum() + jnp.sqrt(2 * depth * jnp.sum(there**2)) + depth * there.max()

    def _with_room(self, expected: np.ndarray) -> Self:
        # The margin grows with the length of the prior's tail.
        most = 2 * expected.max() - np.quantile(expected, 0.999) if np.isfinite(expected).all() else math.inf
        if not most <= MOST_SIMULATED:
            names = [block.name for block in self.predictors["density"].blocks[:2]]
            names += ["concentration"] if self.clumping else []
            raise InputError(
                f"The strips can hold {most:.3g} objects, and at most {MOST_SIMULATED:,} can be simulated. Narrow the "
                f"priors on {' and '.join(names)}, or give true values under [truth]."
            )
        return self.replace(capacity=_room(most))

    # Checking and comparing

    @property
    def response(self) -> Arrays:
        detection = self.detection
        observers = 0 if detection.observers is None else 2 - detection.observers.is_trial
        return {name: self.observed[name] for name in ("on_transect", "distance", "freq")} | {
            "truncation": detection.edges[[0, -1]],
            "cutpoints": detection.edges if detection.binned else np.zeros(0),
            "transect": np.array(detection.key.point),
            "observers": np.array(observers),
        }

    def tallies(self, data: Arrays) -> Arrays:
        counts, edges, observers = data["by_transect"], self.shown_edges, self.detection.observers
        by_distance = partial(tally, bin_of(data["within"], edges), size=len(edges) - 1)
        tallies = {"objects by distance": by_distance(data["weight"])}
        if observers is not None and not observers.is_trial:
            tallies["objects that both saw, by distance"] = by_distance(data["weight"] * (data["seen_by"] == BOTH))
        if len(counts) > MOST_TRANSECTS_SHOWN:
            capped = jnp.minimum(counts, MOST_OBJECTS_SHOWN).astype(int)
            return tallies | {"transects by number of objects": tally(capped, 1, MOST_OBJECTS_SHOWN + 1)}
        return tallies | ({"objects by transect": counts} if len(counts) > 1 else {})

    def refuse_impossible(self, source: str) -> None:
        if self.total is not None:
            self.total.refuse_impossible(self.observed["freq"].sum(), source)

    @property
    def weights(self) -> np.ndarray:
        """The real objects whose distances count."""
        observers, freq = self.detection.observers, self.observed["freq"]
        return freq * (self.observed["seen_by"] != SECOND) if observers is not None and observers.is_trial else freq

    @property
    def is_pooled(self) -> bool:
        """Whether one density serves all the transects, but for any random effects of their own."""
        density = self.density
        return density is None or not (density.design.formula.columns or len(density.groups) > len(self.local_effects))

    def rates(self, params: Arrays) -> Arrays:
        """For each kind, in proportion if there is a total: its density, and that of the objects seen."""
        lift, params = jnp.exp(self.local_variance(params) / 2), self.without_local_effects(params)
        density = self.in_strips(params) / self.strips * lift
        return {"_density": density, "_seen": density * self.p(params, self.detection.log_bins(params))}

    def encounters(self, rates: Mapping[str, np.ndarray]) -> Encounters:
        regions, stratum = self.regions, self.regions.of_transect * (not self.is_pooled)
        counts = np.bincount(self.observed["on_transect"], self.weights, len(self.kind))
        if self.density is not None and self.density.cells is not None:
            stratum = np.broadcast_to(self.density.cells.index, self.strips.shape)[self.kind]
        density, expected = (rates[name][self.kind] * regions.strips for name in ("_density", "_seen"))
        abundance = density * (regions.whole / regions.covered)[regions.of_transect]
        expected = expected if self.total is None else expected * counts.sum() / expected.sum()
        return Encounters(counts, expected, abundance, self.line, stratum)

    def typical_encounters(self, draws: Mapping[str, np.ndarray]) -> Encounters:
        """At the mean over some of these flat draws."""
        if self.density is None and self.detection.cells[1] == 1:
            return self.encounters(dict.fromkeys(("_density", "_seen"), np.ones(len(self.strips))))
        picks = np.linspace(0, len(next(iter(draws.values()))) - 1, TYPICAL_DRAWS).astype(int)
        with jax.enable_x64(True):
            rates = _mean_rates(self, {name: np.asarray(draws[name][picks], float) for name in self.parameters})
        return self.encounters(jax.device_get(rates))

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        if len(self.kind) == 1:
            return []
        found = self.typical_encounters({name: np.concatenate(list(draws[name])) for name in self.parameters})
        return self._cautions(found, bool(self.local_effects or self.clumping)) + (
            cautions.skew_cautions(found.counts, found.expected) if self.local_effects else []
        )

    def _cautions(self, found: Encounters, allows_for_lines: bool) -> list[tuple[str, str]]:
        region, has_regions = self.regions.of_transect, "N_region" in self.reports
        return cautions.count_cautions(
            found.counts, found.expected, region, allows_for_lines, has_regions, self.line, self.is_pooled
        )

    # Maximum likelihood

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        """Names with an underscore repeat an estimate without its own variance, for `design_errors`."""
        regions, factors, shares = self.regions, None, self._size_shares(params)
        log_bins = self.detection.log_bins(params)
        if self.clumping is not None:
            shape, rate = self.clumping.posterior(params, data["by_transect"], self.expected(params, log_bins))
            factors = (shape / rate)[self.clumping.line]
        missed = self._missed(params, factors)
        if self.total is None:
            density, scatter = self._density_by_region(params), jnp.zeros(())
        else:
            scale = data["seen"] * jnp.exp(-self.log_seen(params, log_bins))
            missed, density = missed * scale, scale * self.in_strips(params).sum() / regions.covered.sum()
            scatter = 1 / jnp.maximum(data["seen"], 1)
        found = regions.estimates(data["by_region"], missed, density, shares, scatter, self.total is not None)
        known = {name: (value, None) for name, value in (params | self.derived(params)).items()} | found
        repeated = {f"_{name}_alone": value for name, (value, _) in known.items() if self._is_by_design(name)}
        return found | {name: (value, jnp.zeros_like(value)) for name, value in (repeated | self.rates(params)).items()}

    @staticmethod
    def _is_by_design(name: str) -> bool:
        return name.removesuffix("_region").removesuffix("_overall").removesuffix("_individuals") in ("N", "density")

    def design_errors(self, estimates: Arrays, variances: Arrays) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """As in Distance: the variance of detection, and that of the encounter rate in the place of the Poisson's."""
        regions = self.regions
        is_census = regions.area is not None and np.array_equal(regions.area, regions.covered)
        if self.clumping is not None or self.line.max() == 0 or is_census:
            return {}
        found, errors = self.encounters(estimates), {}
        for name in (name for name in estimates if f"_{name}_alone" in estimates):
            values, rows = np.ravel(estimates[name]), []
            groups = regions.of_transect if name.endswith("_region") else found.stratum * (len(values) > 1)
            for at, (value, delta) in enumerate(zip(values, np.ravel(variances[f"_{name}_alone"]), strict=True)):
                spread = found.spread(groups == at)
                rest = max(delta / max(value**2, 1e-300) - spread.poisson * (self.total is None), 0)
                doubt, total = spread.doubt + rest**2 / max(found.counts.sum() - 1, 1), spread.design + rest
                rows.append(
                    (total * value**2, total**2 / doubt if doubt else np.inf) if spread.poisson else (np.nan,) * 2
                )
            variance, freedom = np.reshape(np.transpose(rows), (2, *np.shape(estimates[name])))
            errors[name] = variance, freedom
        return errors

    def number_seen(self, data: Arrays) -> Arrays:
        """Strips that add up to more than their region may have seen an object many times."""
        regions, seen = self.regions, data["recorded_by_region"]
        return regions.totals(seen, None if regions.area is None else seen * (regions.covered <= regions.area))

    def full_log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """Distance's, of the distances given the covariates, plus what the counts gain over one Poisson density."""
        counts, expected = data["by_transect"], self.expected(params, self.detection.log_bins(params))

        def poisson(rates: Array) -> Array:
            return jnp.sum(xlogy(counts, rates) - rates - gammaln(counts + 1))

        found = poisson(expected if self.total is None else expected * data["seen"] / expected.sum())
        if self.clumping is not None:
            found = found + expected.sum() + self.clumping.log_marginal(params, counts, expected)
        even = poisson(self.regions.strips * data["seen"] / self.regions.strips.sum())
        return jnp.sum(data["recorded"] * self.detection.log_objects(params, data)) + found - even

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        return data["recorded"].sum()

    @property
    def uncounted_blocks(self) -> tuple[str, ...]:
        return tuple(block.name for block in parts_of(self.detection.covariates, Block))

    @property
    def uncounted_parameters(self) -> int:
        """Distance counts none for the level of density."""
        return int(self.density is not None and self.density.blocks[0].size > 0)

    def maximum_cautions(self, estimates: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """The errors of density and N already allow for the variation between lines, and those of slopes do not."""
        if len(self.kind) == 1:
            return []
        found = self.typical_encounters({name: values[None] for name, values in estimates.items()})
        return self._cautions(found, self.clumping is not None or "density_coef" not in self.parameters)


@compiled
def _mean_rates(study: DistanceStudy, draws: Arrays) -> Arrays:
    return jax.tree.map(lambda values: values.mean(0), jax.lax.map(study.rates, draws))


@compiled
def _can_be_drawn(study: DistanceStudy, truth: Arrays) -> Array:
    assert study.detection.adjustment is not None
    return study.detection.adjustment.holds(study.draw_prior(jax.random.key(0), truth))


@compiled
def _most_at(study: DistanceStudy, draws: Arrays) -> Array:
    return jax.lax.map(study._most_expected, draws)


@compiled
def _most_under_prior(study: DistanceStudy, truth: Arrays) -> Array:
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    return jax.lax.map(lambda key: study._most_expected(study.draw_prior(key, truth)), keys)


def _room(mean: float) -> int:
    """A Poisson count passes this less than once in 1e9."""
    return int(mean + 6.5 * math.sqrt(mean) + 12)
