"""Log-linear models for an incomplete table of lists (Fienberg 1972; Link and Barker 2010, section 9.4.3).

    counts ~ Multinomial(N, softmax(eta)),    eta[cell] = formula(cell) - formula(the cell of no list)

over the 2^k cells of k lists. Nobody in the cell of no list is seen, so N takes the place of the intercept. The odds
of being seen are sum exp(eta) over the other cells. N is summed out, and drawn afterwards.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.nn import logsumexp

from jaxeco.data.layouts.histories.reader import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.closed.cautions import tail_cautions
from jaxeco.families.closed.histories import history_tallies, padded_histories, tally_labels, weights_of, written_out
from jaxeco.families.closed.loglinear.selection import Inclusion, Selected, frame_for, information, jump
from jaxeco.families.closed.loglinear.table import Cells, histories_of
from jaxeco.protocol.family import Family, formula
from jaxeco.protocol.study import Study
from jaxeco.sums.numerics import tally
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.links import softplus
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import REAL, Priors
from jaxeco.terms.priors.text import as_prior

MOST_LISTS = 15
MOST_LISTS_TALLIED = 6
COEFFICIENTS = "cells_coef"


class Loglinear(Family):
    """`cells` takes the lists y1, y2, ..., `captures` and `behaviour`. Left out, the lists are independent.

    select  Average over the formula's interactions, each of which may be in or out.
    """

    name = "loglinear"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}

    cells: str | None = formula(None)
    select: bool = False

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_histories(design["occasions"])

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return written_out(survey, simulated, {})

    def study(self, survey: Survey, priors: Priors) -> Study:
        lists, observed = survey.size("occasion"), padded_histories(survey)
        if not 2 <= lists <= MOST_LISTS:
            raise InputError(
                f"{survey.name} has {lists} lists, and a log-linear model takes from 2 to {MOST_LISTS}. "
                'With more, pool the small ones, or use family = "closed".'
            )
        _refuse_incomplete(observed, survey.name)
        cells = Cells.of(self.cells, survey)
        quantity = Quantity({"term": cells.columns})
        defaults = ["Normal(0, 1.5)" if interacts else "Normal(0, 3)" for interacts in cells.interacts]
        given = zip(priors.by_element(COEFFICIENTS, quantity), defaults, strict=True)
        each = [prior or as_prior(default, COEFFICIENTS) for prior, default in given]
        coefficients = Parameter.given(COEFFICIENTS, each, quantity, REAL)
        reports = {"unseen": Quantity(whole=True)} | tally_labels(survey)
        if lists <= MOST_LISTS_TALLIED:
            labels = ["".join(map(str, history)) for history in histories_of(np.arange(1, 2**lists), lists)]
            reports["animals by history"] = Quantity({"history": labels}, role="tally")
        common: dict[str, Any] = {"cells": cells, "observed": observed, "reports": reports}
        total = PopulationSize.of("N", priors)
        if not self.select:
            return LoglinearStudy(total=total, inclusion=None, coefficients=coefficients, **common)
        inclusion = Inclusion.of(cells, priors)
        selected = Selected.of(coefficients, inclusion)
        return SelectionStudy(total=total, inclusion=inclusion, coefficients=selected, **common)


def _refuse_incomplete(observed: Arrays, source: str) -> None:
    if {"lost", "watched"} & set(observed):
        raise InputError(
            f"{source} has {'animals removed on capture' if 'lost' in observed else 'blank cells'}, and a log-linear "
            'model needs every animal to be on or off every list. Use family = "closed".'
        )


class LoglinearStudy(Study):
    total: PopulationSize
    inclusion: Inclusion | None
    coefficients: Block
    cells: Cells

    def reduce(self, observed: Arrays) -> Arrays:
        _refuse_incomplete(observed, "The simulation")
        weight, cell = weights_of(observed), observed["captures"].astype(int) @ 2 ** np.arange(self.cells.lists)
        counts = tally(cell, weight, 2**self.cells.lists)[1:]
        return {"weight": weight, "cell": cell, "counts": counts, "seen": weight.sum()}

    def _eta(self, params: Arrays) -> Array:
        return self.cells.eta(params[COEFFICIENTS])

    def _log_seen(self, params: Arrays) -> Array:
        return -softplus(-logsumexp(self._eta(params)))

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        eta = self._eta(params)
        histories = data["counts"] @ eta - data["seen"] * softplus(logsumexp(eta))
        return histories + self.total.log_marginal(data["seen"], self._log_seen(params))

    def log_constant(self, data: Arrays) -> Array:
        return self.total.log_constant(data["seen"])

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array]:
        return jax.nn.log_softmax(self._eta(params))[jnp.maximum(data["cell"] - 1, 0)], data["weight"]

    def first_position(self, key: Array, data: Arrays) -> Array:
        # A term such as captures ** 2 reaches the hundreds, so the usual range would start absurdly far out.
        return super().first_position(key, data) / self.cells.lists

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        chances = jax.nn.softmax(jnp.pad(self._eta(params), (1, 0)))
        cell = jax.random.choice(key, len(chances), (self.total.capacity,), p=chances)
        exists = jnp.arange(self.total.capacity) < params["N"]
        observed = {"captures": histories_of(cell, self.cells.lists).astype(jnp.int8), "freq": exists.astype(int)}
        return observed, {"unseen": jnp.sum(exists & (cell == 0), dtype=float)}

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        total = self.total.draw_given(key, data["seen"], self._log_seen(params))
        return {"N": total, "unseen": total - data["seen"]}

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        total, variance = self.total.estimate(data["seen"], self._log_seen(params))
        return {"N": (total, variance), "unseen": (total - data["seen"], variance)}

    def tallies(self, data: Arrays) -> Arrays:
        by_history = {"animals by history": data["counts"]} if self.cells.lists <= MOST_LISTS_TALLIED else {}
        return history_tallies(data) | by_history

    def refuse_impossible(self, source: str) -> None:
        self.total.refuse_impossible(self.observed["freq"].sum(), source)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        return tail_cautions(draws["N"])


class SelectionStudy(LoglinearStudy):
    """NUTS moves the coefficients in the frame of the current model, and `sweep` jumps between models."""

    @property
    def gibbs_blocks(self) -> tuple[str, ...]:
        return ("included",)

    @property
    def _selected(self) -> Selected:
        assert isinstance(self.coefficients, Selected)
        return self.coefficients

    def reduce(self, observed: Arrays) -> Arrays:
        data = super().reduce(observed)
        return data | information(self._selected.every, self.cells, self.total, data)

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        return frame_for(self._selected, jnp.ones(len(self._selected.columns)), data)

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        frame = hidden if "_centre" in hidden else frame_for(self._selected, hidden["included"], data)
        values, log_prior = self._selected.constrain(frame["_centre"] + frame["_spread"] @ position, frame)
        return frame | values | {"_position": position}, log_prior + frame["_log_volume"]

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        inclusion = self.inclusion
        assert inclusion is not None

        def judged(included: Array) -> tuple[Array, Arrays]:
            frame = frame_for(self._selected, included, data)
            moved, log_prior = self.constrain(params["_position"], frame, data)
            return inclusion.log_prior(included) + log_prior + self.log_likelihood(moved, data), frame

        return jump(key, params["included"], judged)

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        included = draws["included"].reshape(-1, draws["included"].shape[-1])
        models, visits = np.unique(included, axis=0, return_counts=True)
        if self.cells.identifies_total(np.ones(len(self.cells.columns), bool)):
            return super().cautions(draws)
        blind = np.array([not self.cells.identifies_total(self._selected.mask(model) > 0) for model in models])
        message = (
            f"{visits @ blind / len(included):.0%} of the posterior lies on models that cannot identify N, in which "
            "it rests on the priors. Take the highest interaction, or C(captures), out of the formula for cells."
        )
        return [("not_identified", message)] if blind.any() else super().cautions(draws)
