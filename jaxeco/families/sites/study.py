"""What the studies of one detection probability share, for one species or several and one season or several."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.families.sites.detection import VISIT, Detection, at_units, rearranged, trials
from jaxeco.families.sites.visited import VisitedStudy, laid_out
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor, group_units, parts_of
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.links import sigmoid
from jaxeco.terms.node import Arrays, static


class Outlook(NamedTuple):
    """What the parameters imply before any data are seen."""

    states: Array  # [season, state, unit, site]
    present: Array  # [season, species, site]
    stayed: Array  # [interval, species, site]: present at both ends


class SiteStudy(VisitedStudy):
    """Sites of one `kind` share their covariates and gaps, so the likelihood can have a term a kind and not a site."""

    psi: Any  # [1, species, kind]
    gamma: Any = None  # [interval, species, kind]
    epsilon: Any = None
    detection: Detection  # [visit, season, species, kind]
    kind: np.ndarray  # [site]
    kinds: int = static()
    grouped: bool = static()

    @classmethod
    def of(cls, survey: Survey, predictors: Mapping[str, Any], most_kinds: float = math.inf, **more: Any) -> Self:
        """With more than `most_kinds` kinds, each site is a kind of its own."""
        axes, sites = tuple(survey.coords), survey.size("site")
        surveyed = laid_out(survey.observed["surveyed"].values, axes)
        turned = [rearranged(each, np.transpose) for each in parts_of(list(predictors.values()), Predictor)]
        examples, kind = group_units(sites, *turned, trials(predictors["p"], surveyed).T)
        if not (grouped := len(examples) <= most_kinds):
            examples = kind = np.arange(sites, dtype=np.int32)
        by_kind = {name: rearranged(each, lambda array: at_units(array, examples)) for name, each in predictors.items()}
        detection = Detection.of(by_kind.pop("p"), np.ascontiguousarray(surveyed[..., examples]))
        kinds = {"kind": kind, "kinds": len(examples), "grouped": grouped}
        return cls.on(survey, predictors, detection=detection, **by_kind, **kinds, **more)

    @property
    def formulas(self) -> dict[str, Any]:
        return {"psi": self.psi, "gamma": self.gamma, "epsilon": self.epsilon, "p": self.detection.p}

    def outlook_at(self, psi: Array, gamma: Any = None, epsilon: Any = None) -> Outlook:
        """From link-scale values. Without gamma and epsilon, it is for the first season alone."""
        return Outlook(jnp.zeros(0), sigmoid(psi), jnp.zeros(0))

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

    # States and detections

    def detect(self, key: Array, z: Array, p: Array) -> Arrays:
        """Simulated visits, given the states [season, species, site] and p by site."""
        y = z & self.surveyed & jax.random.bernoulli(key, p, self.surveyed.shape)
        return {"detected": self.reported(y, "site", "species", "season", "visit").astype(jnp.int8)}

    def presence(self, params: Arrays, data: Arrays) -> Array:
        """The chance that each species is at each site, given the data [season, species, site]."""
        raise NotImplementedError

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        chance = self.presence(params, data)
        return self.expected(chance, chance * (1 - chance))

    def number_seen(self, data: Arrays) -> Arrays:
        return {"occupied": VisitedStudy.counted(self, data["found"])["occupied"]}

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
