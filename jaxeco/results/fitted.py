"""What a `Fit` holds, for the modules that answer for it. None of this is public."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.errors import Caution, InputError
from jaxeco.inference import runtime
from jaxeco.inference.posterior import latent_key
from jaxeco.inference.stand_in import StandIn
from jaxeco.protocol.family import Family, Findings
from jaxeco.protocol.registry import family_named
from jaxeco.protocol.study import Study
from jaxeco.results.missing_moments import moment_notes, without_moments
from jaxeco.results.stored_model import bound, rebuilt
from jaxeco.results.summary import INTERVAL_COLUMNS, SHARE_COLUMNS, intervals, shares, summarise
from jaxeco.results.tree import stored_name
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays

VALUES_IN_A_CHUNK = 4_000_000

DrawFunction = Callable[[Study, Array, Arrays, Arrays], Any]
"""(study, key, params, data) -> arrays. It must be a module-level function, since it names a compilation."""


class Fitted:
    """Whatever is not given is worked out when it is first needed, so the draws of a saved fit open with no model.

    To report a function of the quantities, compute it at `points()`, and give the values to `intervals`.
    """

    is_maximum = False
    columns: tuple[str, ...] = INTERVAL_COLUMNS
    detailed_columns: tuple[str, ...] = SHARE_COLUMNS
    band = ("q50", "q2.5", "q97.5")
    """The columns of the middle and the ends of an interval."""
    band_words = "Medians with 95% intervals."
    group, leading_axes = "posterior", 2

    def __init__(
        self,
        tree: xr.DataTree,
        run: dict[str, Any],
        survey: Survey,
        model: Family | None = None,
        study: Study | None = None,
        summary: pd.DataFrame | None = None,
    ) -> None:
        self.tree, self.run, self.survey = tree, run, survey
        self._model, self._study, self._summary = model, study, summary

    @property
    def model(self) -> Family:
        if self._model is None:
            self._model, self._study = rebuilt(self.run, self.survey)
        return self._model

    @property
    def study(self) -> Study:
        model = self.model
        if self._study is None:
            self._study = bound(model, self.survey, self.run)
        return self._study

    @property
    def summary(self) -> pd.DataFrame:
        if self._summary is None:
            self._summary = summarise(self.draws, self.quantities)
        return without_moments(self._summary, self.run)

    @property
    def warnings(self) -> list[Caution]:
        return [Caution(**entry) for entry in self.run["warnings"]]

    @property
    def family(self) -> type[Family]:
        """One that is defined in Python need not be there to read a summary."""
        with suppress(InputError):
            return family_named(self.run["model"]["family"]) if self._model is None else type(self._model)
        return Family

    @property
    def meanings(self) -> Mapping[str, str]:
        """The family's own words for its quantities. What the user derived has only the name that they gave it."""
        return {**self.family.meanings, **dict.fromkeys(self.run["model"].get("derived", {}), "")}

    @property
    def unit_notes(self) -> list[str]:
        return self.family.unit_notes(self.survey, self.quantities)

    @property
    def notes(self) -> list[str]:
        """What a reader of the summary needs to know."""
        return [*self.unit_notes, *moment_notes(self.run)]

    @cached_property
    def findings(self) -> Findings:
        """What the family says of this fit."""
        draws = {name: each[0, :1] for name, each in self.draws.items()} if self.is_maximum else self.flat_draws
        with self.computing():
            return self.model.findings(self.study, self.survey, draws, self.summary)

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """The summary's quantities, as the tree labels them, so that they need no model."""
        stored, quantities = self.tree[self.group].dataset, {}
        for name, whole in self.run["whole_numbers"].items():
            axes = stored[stored_name(name)].dims[self.leading_axes :]
            quantities[name] = Quantity({str(axis): list(stored[axis].values) for axis in axes}, whole)
        return quantities

    @property
    def shape(self) -> tuple[int, int]:
        """The chains, and the draws in each."""
        return self.run["chains"], self.run["draws"]

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """The summary's quantities, with the axes chain, draw and their own."""
        return {name: self.tree["posterior"].dataset[stored_name(name)].values for name in self.quantities}

    @cached_property
    def flat_draws(self) -> dict[str, np.ndarray]:
        """The same as floats, with the chains end to end."""
        count = math.prod(self.shape)
        return {name: np.asarray(each, float).reshape(count, *each.shape[2:]) for name, each in self.draws.items()}

    def computing(self) -> AbstractContextManager[None]:
        """On the device of the fit."""
        return runtime.computing(device=runtime.device_of(self.run))

    def require_posterior(self, what: str) -> None:
        if self.is_maximum:
            raise InputError(f"{what} needs a posterior, and this is a maximum likelihood fit. Fit without the method.")

    def points(self, most: int | None = None) -> dict[str, np.ndarray]:
        """The quantities along one first axis: here all the draws, or about `most`. Only `intervals` may cut it."""
        return {name: each[:: -(-len(each) // most) if most else 1] for name, each in self.flat_draws.items()}

    def intervals(self, values: np.ndarray, whole: bool = False) -> pd.DataFrame:
        """`columns` for values [point, row]."""
        return shares(values) if self.columns == self.detailed_columns else intervals(values, whole)

    def in_detail(self) -> Self:
        """The same fit, whose `intervals` say enough to be averaged with another model's."""
        _ = self.study, self.quantities  # Worked out once for both.
        detailed = copy.copy(self)
        detailed.columns = self.detailed_columns
        return detailed

    def through(self, stand_in: StandIn) -> Self:
        """The same fit, whose `over_draws` goes by the programs of a stand-in. It is good for nothing else."""
        _ = self.model, self.summary
        other = copy.copy(self)
        other._study, other.draws = stand_in.study, stand_in.parameters(self.draws)
        return other

    def of_quantities(self, names: Sequence[str]) -> pd.DataFrame:
        """`columns` for the rows of some of the summary's quantities."""
        flat = {name: self.flat_draws[name].reshape(math.prod(self.shape), -1) for name in names}
        table = pd.concat(
            [self.intervals(flat[name], self.quantities[name].whole) for name in names], ignore_index=True
        )
        # A mean or sd that the summary withholds does not exist.
        known = self.summary.loc[[row for name in names for row in self.quantities[name].rows(name)]]
        return table.assign(mean=known["mean"].to_numpy(), sd=known["sd"].to_numpy())

    def picks(self, most: int | None) -> np.ndarray:
        """The places of all the draws, or of `most` evenly spaced ones."""
        count = math.prod(self.shape)
        return np.arange(count) if most is None or most >= count else np.arange(most) * count // most

    def over_draws(
        self, function: DrawFunction, most: int | None = None, study: Study | None = None, seed: int | None = None
    ) -> Iterator[Any]:
        """`function` at each draw, or at `most` evenly spaced ones, in chunks of bounded size along a first axis.

        Without a `seed`, its key is the one that drew that draw's latents.
        """
        picks, length = self.picks(most), self.shape[1]
        observed, key = self.study.observed, runtime.key_for(self.run["seed"] if seed is None else seed)
        study = self.study if study is None else study
        cells = sum(np.size(leaf) for leaf in jax.tree.leaves(observed))
        size = int(np.clip(VALUES_IN_A_CHUNK // max(cells, 1), 1, min(len(picks), 500)))
        for start in range(0, len(picks), size):
            chunk = picks[start : start + size]
            where = np.divmod(np.resize(chunk, size), length)
            params = {name: values[where].astype(float) for name, values in self.draws.items()}
            with self.computing():
                results = runtime.run(_at_draws, study, observed, key, where, params, each=function)
            yield jax.tree.map(itemgetter(slice(len(chunk))), results)


def _at_draws(study: Study, observed: Arrays, seed: Array, where: Any, params: Arrays, *, each: DrawFunction) -> Any:
    data = study.prepare(observed)
    return jax.lax.map(lambda one: each(study, latent_key(seed, *one[0]), one[1], data), (where, params))
