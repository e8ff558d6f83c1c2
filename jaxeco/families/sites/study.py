"""What the studies of occupancy share: sites that are visited repeatedly, for one species or several.

A survey's arrays run (site, species, season, visit), without the axes that it lacks. A study's run the other way,
[visit, season, species, site], with length one for those, so that its long axis is last.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.families.sites.detection import VISIT, Detection, at_units, rearranged, trials
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor, group_units, parts_of
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.links import sigmoid
from jaxeco.terms.node import Arrays, host, static


def laid_out(array: Any, axes: Sequence[str]) -> Any:
    """An array on some of a survey's axes, as a study holds it."""
    absent = [at for at, axis in ((1, "species"), (2, "season")) if axis not in axes]
    return array.reshape(np.expand_dims(np.broadcast_to(0, array.shape), absent).shape).T


class Outlook(NamedTuple):
    """What the parameters imply before any data are seen."""

    states: Array  # [season, state, unit, site]
    present: Array  # [season, species, site]
    stayed: Array  # [interval, species, site]: present at both ends


class SiteStudy(Study):
    """Sites of one `kind` share their covariates and gaps, so the likelihood can have a term a kind and not a site."""

    psi: Any  # [1, species, kind]
    gamma: Any = None  # [interval, species, kind]
    epsilon: Any = None
    detection: Detection  # [visit, season, species, kind]
    surveyed: np.ndarray  # [visit, season, species, site]
    kind: np.ndarray  # [site]
    placed: np.ndarray  # [season, species, site]: false where a state is past the last visit and lacks a covariate
    kinds: int = static()
    grouped: bool = static()
    axes: tuple[str, ...] = static()
    coords: dict[str, list[str]] = host()

    @classmethod
    def of(cls, survey: Survey, predictors: Mapping[str, Any], most_kinds: float = math.inf, **more: Any) -> Self:
        """With more than `most_kinds` kinds, each site is a kind of its own."""
        axes, sites = tuple(survey.coords), survey.size("site")
        surveyed = np.ascontiguousarray(laid_out(survey.observed["surveyed"].values, axes))
        turned = [rearranged(each, np.transpose) for each in parts_of(list(predictors.values()), Predictor)]
        examples, kind = group_units(sites, *turned, trials(predictors["p"], surveyed).T)
        if not (grouped := len(examples) <= most_kinds):
            examples = kind = np.arange(sites, dtype=np.int32)
        by_kind = {name: rearranged(each, lambda array: at_units(array, examples)) for name, each in predictors.items()}
        study = cls(
            detection=Detection.of(by_kind.pop("p"), surveyed[..., examples]),
            **by_kind,
            surveyed=surveyed,
            kind=kind,
            placed=_placed(predictors, surveyed.shape[1:]),
            kinds=len(examples),
            grouped=grouped,
            axes=axes,
            coords=survey.coords,
            observed={"detected": survey.observed["detected"].values},
            **more,
        )
        for season in np.flatnonzero(~study.placed.any((1, 2)))[:1]:
            raise InputError(
                f"{survey.name}: no site was surveyed from season {survey.coords['season'][season]} on, and the "
                "covariates of gamma or epsilon are missing there. Fill them in, or leave those seasons out."
            )
        return study.replace(reports=study.labels())

    @property
    def formulas(self) -> dict[str, Any]:
        return {"psi": self.psi, "gamma": self.gamma, "epsilon": self.epsilon, "p": self.detection.p}

    def outlook_at(self, psi: Array, gamma: Any = None, epsilon: Any = None) -> Outlook:
        """From link-scale values. Without gamma and epsilon, it is for the first season alone."""
        return Outlook(jnp.zeros(0), sigmoid(psi), jnp.zeros(0))

    # Labels

    def over(self, *axes: str, **options: Any) -> Quantity:
        """A quantity on those of these axes that the survey has."""
        return Quantity({axis: self.coords[axis] for axis in axes if axis in self.axes}, **options)

    def reported(self, array: Array, *axes: str) -> Array:
        """An array in a study's layout, to go with `over(*axes)`."""
        return array.T.squeeze([at for at, axis in enumerate(axes) if axis not in self.axes])

    def labels(self) -> dict[str, Quantity]:
        visits, seasons, species, _ = self.surveyed.shape
        tallies = {
            "sites by number of detections": {"detections": numbered(0, visits)},
            "detections by visit": {"visit": self.coords["visit"]},
        }
        if "season" in self.axes:
            tallies["sites by number of seasons with a detection"] = {"seasons": numbered(0, seasons)}
            tallies["sites with a detection, by season"] = {"season": self.coords["season"][:seasons]}
        if "species" in self.axes:
            tallies["sites by number of species detected"] = {"species detected": numbered(0, species)}
            tallies["sites with a detection, by species"] = {"species": self.coords["species"]}
        return {
            "occupied": self.over("species", "season", whole=True),
            "z": self.over("site", "species", "season", whole=True, role="unit"),
        } | {name: Quantity(axes, role="tally") for name, axes in tallies.items()}

    # Between sites and kinds

    def by_site(self, by_kind: Array) -> Array:
        return at_units(by_kind, self.kind) if self.grouped else by_kind

    def by_kind(self, by_site: Any) -> Array:
        return tally(self.kind, by_site.T, self.kinds).T if self.grouped else jnp.asarray(by_site, float)

    def reduce(self, observed: Arrays) -> Arrays:
        y = laid_out(observed["detected"], self.axes)
        return {"y": y, "found": y.any(0), "hits": self.detection.hits(self.by_kind(y))}

    def log_odds_of_hits(self, params: Arrays, data: Arrays) -> Array:
        """The sum of logit(p) over the visits with a detection [season, species, site]."""
        return jnp.where(data["y"] > 0, self.by_site(self.detection.p.linear(params)), 0).sum(VISIT)

    @property
    def visited(self) -> Array:
        return jnp.any(self.surveyed, (0, 1, 2)).astype(float)

    # States and detections

    def detect(self, key: Array, z: Array, p: Array) -> Arrays:
        """Simulated visits, given the states [season, species, site] and p by site."""
        y = z & self.surveyed & jax.random.bernoulli(key, p, self.surveyed.shape)
        return {"detected": self.reported(y, "site", "species", "season", "visit").astype(jnp.int8)}

    def in_seasons(self, array: Any, seasons: int) -> Any:
        """An array by season, whose last season stands for any that are projected."""
        return array[np.minimum(np.arange(seasons), len(array) - 1)]

    def counted(self, z: Array) -> Arrays:
        placed = self.in_seasons(self.placed, len(z))
        return {
            "z": self.reported(jnp.where(placed, z, jnp.nan), "site", "species", "season"),
            "occupied": self.reported(jnp.sum(z & placed, -1, dtype=float), "species", "season"),
        }

    def tallies(self, data: Arrays) -> Arrays:
        y, found, visited = data["y"], data["found"], jnp.any(self.surveyed, 0)

        def spread(events: Array, counts: Array, axis: int) -> Array:
            return tally(events.sum(axis, dtype=int).ravel(), counts.any(axis).ravel(), events.shape[axis] + 1)

        tables = {
            "sites by number of detections": spread(y, jnp.asarray(self.surveyed), 0),
            "detections by visit": y.sum((1, 2, 3), dtype=float),
        }
        if "season" in self.axes:
            tables["sites by number of seasons with a detection"] = spread(found, visited, 0)
            tables["sites with a detection, by season"] = found.sum((1, 2), dtype=float)
        if "species" in self.axes:
            tables["sites by number of species detected"] = spread(found, visited, 1)
            tables["sites with a detection, by species"] = found.sum((0, 2), dtype=float)
        return tables

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        unplaced = np.array(self.coords["site"])[~self.placed.all((0, 1))]
        cause = (
            "a covariate of psi, gamma or epsilon is missing, with no visit made after it"
            if "season" in self.axes
            else "never surveyed, and a covariate of psi is missing"
        )
        message = (
            f"Site {listing(unplaced)}: {cause}. The state is left blank, and `occupied` leaves it out. "
            "Fill in the covariate to have it counted."
        )
        return [("missing_covariate", message)] if len(unplaced) else []


def _placed(predictors: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    known = np.ones(shape, bool)
    for name, seasons in (("psi", slice(1)), ("gamma", slice(1, None)), ("epsilon", slice(1, None))):
        for predictor in parts_of(predictors.get(name), Predictor):
            known[seasons] &= predictor.known.reshape(-1, *predictor.known.shape[-3:]).all(0)
    return np.logical_and.accumulate(known, 0)
