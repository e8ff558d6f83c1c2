"""Capture histories of a closed population as counts of trials, and the story that simulates them.

An animal is in the state `first` up to its first capture, and `again` after it. Counts have the axes
[cell, 1, 1, row], where a cell is an occasion and a state, pooled wherever p does not tell them apart.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from xarray import Variable

from jaxeco.data.layouts.histories.reader import histories_table
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.protocol.tallies import BY_OCCASION, capture_counts, capture_labels
from jaxeco.sums.numerics import tally
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, Node, static

FEWEST_ROWS = 64
FIRST_CAPTURES = "first captures by occasion"


def bucket(rows: int) -> int:
    """The next of a few sizes, so that data sets of like size share a compilation."""
    power = max(FEWEST_ROWS, 1 << max(rows - 1, 0).bit_length())
    return power * 3 // 4 if 256 < rows <= power * 3 // 4 else power


def padded_rows(survey: Survey) -> np.ndarray:
    """Each row of the survey, and then its first row again as padding."""
    rows = np.arange(bucket(survey.size("animal")))
    return np.where(rows < survey.size("animal"), rows, 0)


def padded_histories(survey: Survey) -> Arrays:
    """The padding has freq 0. `lost` and `watched` are there only if they say something."""
    arrays = {name: values for name, values in survey.arrays().items() if name != "lost" or values.any()}
    extra = bucket(survey.size("animal")) - survey.size("animal")
    return {name: np.pad(values, [(0, extra)] + [(0, 0)] * (values.ndim - 1)) for name, values in arrays.items()}


def weights_of(observed: Arrays) -> Array:
    """How many seen animals each row stands for."""
    return observed["freq"] * observed["captures"].any(1).astype(float)


def tally_labels(survey: Survey) -> dict[str, Quantity]:
    labels = capture_labels(survey.coords["occasion"])
    return labels | {FIRST_CAPTURES: labels[BY_OCCASION]}


def history_tallies(data: Arrays) -> Arrays:
    captures, weight = data["captures"], data["weight"]
    return capture_counts(captures, weight) | {FIRST_CAPTURES: tally(captures.argmax(1), weight, captures.shape[1])}


def written_out(survey: Survey, simulated: Arrays, covariates: Mapping[str, Variable]) -> pd.DataFrame:
    axes = ("animal", "occasion")
    names: list[str] = [name for name in ("captures", "freq", "lost", "watched") if name in simulated]
    observed = {name: Variable(axes[: np.ndim(simulated[name])], np.asarray(simulated[name])) for name in names}
    coords = {"animal": numbered(1, len(simulated["freq"])), "occasion": survey.coords["occasion"]}
    return histories_table(Survey(survey.layout, survey.name, coords, observed, dict(covariates)))


def logits(turned: Predictor, params: Arrays) -> Array:
    return turned.linear(params).reshape(-1, 1, 1, turned.shape[-1])


def _in_cells(chosen: Array, marked: Array, p: Predictor) -> Array:
    counts = jnp.stack([chosen & ~marked, chosen & marked], 1).astype(float)
    pooled = counts.sum([axis for axis in (1, 2) if p.shape[axis] == 1], keepdims=True)
    return pooled.T.reshape(math.prod(p.shape[1:]), 1, 1, -1)


def count_trials(observed: Arrays, p: Predictor) -> Arrays:
    """Each row's captures (`hits`) and chances of capture (`trials`) by cell, and its captures in all (`times`)."""
    caught = jnp.asarray(observed["captures"]) > 0
    earlier, times = jnp.cumsum(caught, 1) - caught, caught.sum(1)
    at_risk = observed.get("watched", jnp.ones_like(caught))
    if "lost" in observed:
        at_risk = at_risk & ~(observed["lost"][:, None] & (earlier == times[:, None]))
    return {
        "hits": _in_cells(caught, earlier > 0, p),
        "trials": _in_cells(at_risk, earlier > 0, p),
        "times": times.astype(float),
    }


class Trapping(Node):
    """How the animals are sought. `losses` is the chance that a captured animal is not released."""

    active: np.ndarray  # [group, occasion]
    losses: np.ndarray
    has_gaps: bool = static()
    removes: bool = static()

    @classmethod
    def of(cls, survey: Survey, group: np.ndarray) -> "Trapping":
        """An occasion that is blank for a whole group was not trapped. Any other blank must follow a first capture."""
        arrays = survey.arrays()
        captures, active = arrays["captures"], np.ones((group.max(initial=0) + 1, survey.size("occasion")), bool)
        if "watched" in arrays:
            active = pd.DataFrame(arrays["watched"]).groupby(group).any().to_numpy()
            unmarked = np.cumsum(captures, 1) == 0
            for row, occasion in np.argwhere(active[group] & ~arrays["watched"] & unmarked)[:1]:
                line = row + 1 if survey.lines is None else survey.lines[row]
                raise InputError(
                    f"{survey.name}, row {line}: occasion {survey.coords['occasion'][occasion]} is blank before this "
                    "animal's first capture, though others were sought then. In a closed population it was there to "
                    "be caught: write 0. If part of the population was not trapped, name its column in groups."
                )
        removed = arrays["freq"] @ arrays["lost"] / max(arrays["freq"] @ captures.sum(1), 1)
        losses = survey.facts.get("losses", removed)
        return cls(active=active, losses=np.array(losses, float), has_gaps=not active.all(), removes=bool(losses))

    def unmarked_trials(self, group: Array | np.ndarray, p: Predictor) -> Array:
        """The trials that an animal of each `group` must come through to stay unseen."""
        active = jnp.asarray(self.active)[group if self.has_gaps else np.zeros(1, int)]
        return _in_cells(active, jnp.zeros_like(active), p)

    def capture(self, key: Array, p: Array, group: Array, first_at: Array | None = None) -> Arrays:
        """Histories from `p` [animal, state, occasion]. `first_at` fixes the occasion of each first capture."""
        active = jnp.asarray(self.active)[group]
        luck, fate = jax.random.uniform(key, (2, *active.shape))
        if_unmarked = active & (luck < p[:, 0]) if first_at is None else first_at[:, None] == np.arange(luck.shape[1])
        marked = jnp.cumsum(if_unmarked, 1) > if_unmarked
        caught = jnp.where(marked, active & (luck < p[:, -1]), if_unmarked)
        observed = {"watched": active} if self.has_gaps else {}
        if self.removes:
            removed = caught & (fate < self.losses)
            caught = caught & (jnp.cumsum(removed, 1) == removed)
            observed["lost"] = removed.any(1)
        return observed | {"captures": caught.astype(jnp.int8)}
