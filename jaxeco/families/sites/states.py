"""Sites that are each in one of a few hidden states for one season. State 0 is empty."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxeco.families.sites.visited import VisitedStudy, laid_out
from jaxeco.sums.numerics import tally
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays


class StatesStudy(VisitedStudy):
    """A subclass gives `log_joint` and `simulate`. A record is `detected`, and is also `confirmed` if its code is 2."""

    def log_joint(self, params: Arrays, data: Arrays) -> Array:
        """The log chance of each state together with the site's record [state, 1, 1, site]."""
        raise NotImplementedError

    def reduce(self, observed: Arrays) -> Arrays:
        y = laid_out(observed["detected"], self.axes) > 0
        twos = laid_out(observed["confirmed"], self.axes) > 0 if "confirmed" in observed else jnp.zeros_like(y)
        return {"hit": y, "miss": ~y & self.surveyed, "one": y & ~twos, "two": twos}

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return logsumexp(self.log_joint(params, data), 0).ravel(), self.visited

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        return jnp.dot(*self.pointwise(params, data))

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        return self.in_states(jax.random.categorical(key, self.log_joint(params, data), 0))

    def in_states(self, state: Array) -> Arrays:
        return self.counted(state > 0)

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        empty = jax.nn.softmax(self.log_joint(params, data), 0)[0]
        return self.expected(1 - empty, empty * (1 - empty))

    def recorded(self, **marks: Array) -> Arrays:
        """Simulated visits as a survey holds them."""
        period = "subunit" if "subunit" in self.axes else "season"
        return {
            name: self.reported(mark & self.surveyed, "site", "species", period, "visit").astype(jnp.int8)
            for name, mark in marks.items()
        }

    @property
    def has_twos(self) -> bool:
        return False

    def labels(self) -> dict[str, Quantity]:
        times, visits = numbered(0, self.surveyed[..., 0, 0].size), {"visit": self.coords["visit"]}
        tallies = {"sites by number of detections": {"detections": times}, "detections by visit": visits}
        if self.has_twos:
            tallies |= {"sites by number of 2s": {"twos": times}, "2s by visit": visits}
        states = {"occupied": Quantity(whole=True), "z": self.over("site", whole=True, role="unit")}
        return states | {name: Quantity(axes, role="tally") for name, axes in tallies.items()}

    def tallies(self, data: Arrays) -> Arrays:
        tables, most = {}, self.surveyed[..., 0, 0].size
        for name, marks in {"detections": data["hit"], **({"2s": data["two"]} if self.has_twos else {})}.items():
            tables[f"sites by number of {name}"] = tally(marks.sum((0, 1, 2), dtype=int), self.visited, most + 1)
            tables[f"{name} by visit"] = marks.sum((1, 2, 3), dtype=float)
        return tables


def over_visits(marked: Array, log_chance: Array) -> Array:
    """The sum of a log chance over the marked visits [season, species, site]."""
    return jnp.where(marked, log_chance, 0).sum(0)


def unless(is_impossible: Array, log_chance: Array) -> Array:
    return jnp.where(is_impossible, -jnp.inf, log_chance)
