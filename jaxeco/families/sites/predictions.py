"""What the occupancy families predict beyond a plain formula: species, occupancy by season, and projections."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.survey import Survey
from jaxeco.data.tables.columns import stem_slots, stems
from jaxeco.data.tables.files import match_labels
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, choices, listing
from jaxeco.families.sites.seasons import MOST_PROJECTED, later_seasons
from jaxeco.families.sites.study import Outlook
from jaxeco.families.sites.visited import laid_out
from jaxeco.terms.formulas.new_rows import Rows, evaluate, lacking, lacks_a_season, read_rows
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.node import Arrays

Prediction = tuple[pd.DataFrame, np.ndarray]
Offers = dict[str, Callable[[], Prediction]]
Measure = Callable[[Any, Outlook], Array]
"""(study, outlook) -> [season, row] or [season, species, row]. It names a compilation, so it cannot be a lambda."""


def presence(_: Any, outlook: Outlook) -> Array:
    return outlook.present


def richness(_: Any, outlook: Outlook) -> Array:
    return outlook.present.sum(1)


def colonisation(_: Any, outlook: Outlook) -> Array:
    return (outlook.present[1:] - outlook.stayed) / (1 - outlook.present[:-1])


def extinction(_: Any, outlook: Outlook) -> Array:
    return 1 - outlook.stayed / outlook.present[:-1]


class Predictions(Mapping[str, Prediction]):
    """Each quantity's labels and its draws [draw, row], worked out only if it is asked for."""

    def __init__(self, offers: Offers) -> None:
        self._offers = {name: cache(offer) for name, offer in offers.items()}

    def __getitem__(self, name: str) -> Prediction:
        with jax.enable_x64(True):
            return self._offers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._offers

    def __iter__(self) -> Iterator[str]:
        return iter(self._offers)

    def __len__(self) -> int:
        return len(self._offers)


@dataclass(frozen=True, eq=False)
class NewSites:
    """A new table beside a fit. A column `species` or `season` keeps a row to that one. Otherwise all are given."""

    study: Any
    survey: Survey
    draws: Mapping[str, np.ndarray]
    new: Table
    seed: int

    # What is on offer: the quantities for which the table has the covariates

    def by_species(self, *names: str) -> Offers:
        def has(name: str) -> bool:
            predictors = parts_of(self.study.formulas[name], Predictor)
            return not any(lacking(each, self.new) or lacks_a_season(each, self.new) for each in predictors)

        return {name: partial(self.each_species, name) for name in names if self.study.formulas[name] and has(name)}

    def first_season(self, **measures: Measure) -> Offers:
        return self._measured(measures, ("psi",))

    def expected(self, **measures: Measure) -> Offers:
        return self._measured(measures, ("psi", "gamma", "epsilon") if self.study.gamma else ("psi",))

    def projection(self) -> Offers:
        return {"occupied": self._occupied} if self.study.gamma and self.new.find("season") else {}

    def has_covariates(self, *names: str) -> bool:
        predictors = parts_of([self.study.formulas[name] for name in names], Predictor)
        return not any(set(lacking(each, self.new)) - set(self._from_survey(each)) for each in predictors)

    def _measured(self, measures: Mapping[str, Measure], names: tuple[str, ...]) -> Offers:
        if not self.has_covariates(*names):
            return {}
        return {name: partial(self._expected, name, measure, names) for name, measure in measures.items()}

    # Reading the table

    def members(self, name: str) -> Iterator[tuple[Any, Any, Arrays, int]]:
        """Each member's label, predictor, draws and seed. Members that share random effects share a seed."""
        part = self.study.formulas[name]
        members = part.members(self.draws) if "species" in self.study.axes else [(None, part, self.draws)]
        for index, (label, predictor, draws) in enumerate(members):
            yield label, predictor, dict(draws), self.seed + (0 if predictor is part else index)

    def chosen(self, axis: str, labels: list[str], mend: str = "") -> np.ndarray | None:
        """Each row's position among `labels`, if the table has a column for the axis."""
        if axis not in self.study.axes or not (column := self.new.find(axis)):
            return None
        written = self.new.labels(column, exact=True)
        found = match_labels(written, np.array(labels, object))
        mend = mend or choices(written[found.argmin()], labels)
        self.new.require(found >= 0, column, f"is no {axis} of this fit. {mend}")
        return found

    def _seasons(self) -> tuple[list[str], np.ndarray | None]:
        past = self.survey.coords.get("season", ["1"])
        future = later_seasons(past, MOST_PROJECTED)
        mend = f"Choose from {listing(past)} or, to project, from {future[0]} to {future[-1]}."
        return past + future, self.chosen("season", past + future, mend)

    def _from_survey(self, predictor: Predictor) -> dict[str, np.ndarray]:
        """The terms that are the same at every site, if they are built in or the table lacks them."""
        grid, absent = predictor.design.grid, lacking(predictor, self.new)
        names = {written: grid.column(written, predictor.name) for written in predictor.design.formula.all_columns}
        columns = {written: laid_out(grid.columns[name], list(grid.coords)) for written, name in names.items()}
        return {
            written: values
            for written, values in columns.items()
            if values.shape[-2:] == (1, 1) and (written in absent or names[written] in grid.factors)
        }

    def _logits(self, predictor: Predictor, draws: Arrays, seed: int) -> np.ndarray:
        """[draw, perhaps company, season, 1, row]"""
        grid, new, given = predictor.design.grid, self.new, self._from_survey(predictor)
        # Any one value of each will do for reading the table. They are all put in afterwards.
        stand_ins = {written: values[pd.notna(values)][0] for written, values in given.items()}
        cells = new.cells.drop(columns=[*filter(None, map(new.find, given))]).assign(**stand_ins)
        roles = {role: name for role, name in new.roles.items() if name in cells}
        rows = read_rows([predictor], dataclasses.replace(new, cells=cells, roles=roles))
        seasons = grid.coords.get("season", []) if "season" in rows.places else []
        picks = [np.flatnonzero(rows.places["season"] == season) for season in seasons] or [np.arange(len(rows.places))]
        if any(len(pick) != len(new) for pick in picks):
            raise InputError(
                f"{new.name} does not give one value of each covariate of {predictor.name} for every row and season. "
                f"Give one column for all seasons, or one for each of {listing(grid.coords.get('season', []))}."
            )
        shape = np.broadcast_shapes((len(picks), 1, len(new)), *(values.shape for values in given.values()))
        rows = rows.take(np.broadcast_to(np.stack(picks)[:, None], shape).ravel())
        columns = rows.columns | {written: np.broadcast_to(values, shape).ravel() for written, values in given.items()}
        values = evaluate(predictor, Rows(rows.places, columns), draws, seed, link_scale=True)
        return values.reshape(-1, *shape)

    def linear(self, name: str) -> np.ndarray:
        """A parameter on its link scale [draw, perhaps company, season, species, row]."""
        each = [
            None if predictor is None else self._logits(predictor, draws, seed)
            for _, predictor, draws, seed in self.members(name)
        ]
        known = [values for values in each if values is not None]
        rank = 1 + len(parts_of(self.study.formulas[name], Predictor)[0].shape)
        full = [np.zeros_like(known[0]) if values is None else values for values in each]
        full = [values.reshape(len(values), *(1,) * (rank - values.ndim), *values.shape[1:]) for values in full]
        return np.concatenate(np.broadcast_arrays(*full), -2)

    # The quantities

    def each_species(self, name: str) -> Prediction:
        species = self.survey.coords.get("species", [])
        chosen = self.chosen("species", species)
        # Columns named after species are detections. Where a species is a term, both its levels are given.
        sets = stems(self.new)
        detections = [slot.column for label in species for slot in stem_slots(sets, label) or []]
        cells = self.new.cells.drop(columns=[*detections, *filter(None, map(self.new.named, species))])
        table, frames, values = dataclasses.replace(self.new, cells=cells), [], []
        for index, (label, predictor, draws, seed) in enumerate(self.members(name)):
            if chosen is None or (chosen == index).any():
                rows = read_rows([predictor], table if chosen is None else table.take(chosen == index))
                frames.append(rows.labels.assign(species=label) if species else rows.labels)
                values.append(evaluate(predictor, rows, draws, seed))
        labels = pd.concat(frames, ignore_index=True)
        order = np.argsort(labels["row"].to_numpy(), kind="stable")
        return labels.iloc[order].reset_index(drop=True), np.concatenate(values, 1)[:, order]

    def _expected(self, name: str, measure: Measure, names: tuple[str, ...]) -> Prediction:
        study, is_seasonal = self.study, len(names) > 1
        seasons, chosen = self._seasons() if is_seasonal else ([], None)
        if chosen is not None:
            study = study.replace(ahead=max(int(chosen.max()) + 2 - study.seasons, 0))

        values = np.asarray(_measure_draws(study, tuple(map(self.linear, names)), measure))
        labels = read_rows([], self.new).places
        kept = np.ones((len(labels), 1, 1), bool)
        if values.ndim == 4 and "species" in study.axes:
            labels, kept = self._with_species(name, labels)
        if is_seasonal:
            labels = labels.merge(pd.DataFrame({"season": seasons[: values.shape[1]]}), how="cross")
            kept = kept & (True if chosen is None else chosen[:, None, None] == np.arange(values.shape[1]))
        by_row = values.reshape(*values.shape[:2], -1, len(self.new)).transpose(0, 3, 2, 1)
        kept = np.broadcast_to(kept, by_row.shape[1:])
        return labels[kept.ravel()].reset_index(drop=True), by_row[:, kept]

    def _with_species(self, name: str, labels: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels crossed with the species, or with pairs of them, and which of those the rows ask for."""
        species = self.survey.coords["species"]
        own = self.study.conditions if name == "conditional_occupancy" else pd.DataFrame({"species": species})
        chosen = self.chosen("species", species)
        kept = np.ones((1, 1), bool) if chosen is None else chosen[:, None] == own["species"].map(species.index).values
        return labels.merge(own, how="cross"), kept[..., None]

    def _occupied(self) -> Prediction:
        """The number of the survey's own sites that are occupied in each season named, given the data."""
        seasons, chosen = self._seasons()
        assert chosen is not None
        wanted = pd.unique(chosen)
        study = self.study.replace(ahead=max(int(wanted.max()) + 1 - self.study.seasons, 0))
        params = {name: self.draws[name] for name in study.parameters}
        values = np.asarray(_draw_occupied(study, study.observed, self.seed, params))[..., wanted]
        axes = {**study.over("species").axes, "season": [seasons[at] for at in wanted]}
        labels = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
        return labels, values.reshape(len(values), -1)


@partial(jax.jit, static_argnames="measure")
def _measure_draws(study: Any, logits: tuple[Array, ...], measure: Measure) -> Array:
    """`logits` holds draws of psi alone, for the first season, or of psi, gamma and epsilon."""
    return jax.lax.map(lambda one: measure(study, study.outlook_at(*one)), logits)


@jax.jit
def _draw_occupied(study: Any, observed: Arrays, seed: Any, params: Arrays) -> Array:
    data = study.prepare(observed)
    keys = jax.random.split(jax.random.key(seed), len(next(iter(params.values()))))
    return jax.lax.map(lambda one: study.latents(*one, data)["occupied"], (keys, params))
