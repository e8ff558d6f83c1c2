"""A model for the individual covariates of every animal, seen or not (Link and Barker 2010, section 9.4).

Each covariate has a distribution given the earlier ones. An unseen animal's covariates are summed out over fixed
*nodes*, every combination of each covariate's points, so a formula is evaluated once and only the weights move.

On the host, `on_nodes` moves a predictor from the animals seen to the nodes, and `observed` keeps those animals' exact
rows. In compiled code, `log_weights` gives the share of each node, `at` the predictor for any animals, and `reduce` and
`log_total` the density of the covariates that were seen.

With no entries there is one node, of weight one. A predictor that does not vary among animals keeps length 1.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError, choices, listing
from jaxeco.sums.numerics import tally
from jaxeco.terms.covariates.kinds import Covariate, Group, Normal, Stencil
from jaxeco.terms.covariates.reading import MOST_NODES, covariate_of, levels_of, read_entry
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.node import Arrays, Node, host
from jaxeco.terms.priors.given import Priors

Columns = Mapping[str, np.ndarray]


class CovariateModel(Node):
    """`seen` holds the columns of the real animals. Nodes are in C order, with the first covariate slowest."""

    parts: tuple[Covariate, ...] = ()
    seen: dict[str, np.ndarray] = host(default_factory=dict)

    @classmethod
    def of(
        cls,
        entries: Mapping[str, Any],
        animals: Grid,
        priors: Priors,
        used_in: Sequence[str] = (),
        group: str | None = None,
    ) -> Self:
        """`used_in` are the formulas that use the covariates. The levels of `group` come first, each of weight one."""
        read = {
            _column(written, animals, "its model under [covariates]"): read_entry(written, given)
            for written, given in entries.items()
        }
        model = cls()
        if group is not None:
            if (group := _column(group, animals, f'groups = "{group}"')) in read:
                raise InputError(f"{group} gives the groups, so it needs no model. Take it out of [covariates].")
            levels = levels_of(group, animals)
            model = model._with(Group(name=group, points=np.arange(float(len(levels))), levels=levels), animals)
        formulas = [*used_in, *(entry.formula for entry in read.values())]
        for name, entry in read.items():
            for written in parse_formula(entry.formula, name).columns:
                if match_name(written, model.seen) is None:
                    raise InputError(
                        f"Under [covariates], the formula for {name} uses {written}, which has no model above it. "
                        f'Put {written} = "~ 1" on an earlier line.'
                    )
            part = covariate_of(name, entry, animals, priors, formulas)
            model = model._with(part.replace(predictors=tuple(map(model.on_nodes, part.predictors))), animals)
        return model

    def _with(self, part: Covariate, animals: Grid) -> Self:
        model = self.replace(parts=(*self.parts, part), seen=self.seen | {part.name: animals.columns[part.name]})
        if model.size > MOST_NODES:
            raise InputError(
                f"Summing out {listing(model.seen)} takes {model.size:,} nodes, and the limit is {MOST_NODES:,}. "
                'Model fewer covariates, or give the continuous ones fewer, as in { formula = "~ 1", nodes = 16 }.'
            )
        return model

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(len(part.points) for part in self.parts)

    @property
    def is_discrete(self) -> bool:
        """Whether every animal sits on a node."""
        return not any(isinstance(part, Normal) for part in self.parts)

    # On the host

    @property
    def nodes(self) -> dict[str, np.ndarray]:
        """Each covariate at each node."""
        points = np.meshgrid(*(part.points for part in self.parts), indexing="ij")
        return {part.name: part.decode(own.ravel()) for part, own in zip(self.parts, points, strict=True)}

    def on_nodes(self, predictor: Predictor, others: Columns | None = None) -> Predictor:
        """The predictor [node, ...]. `others` holds its other columns, each with the further axes, if any."""
        own = [name for name in self.seen if match_name(name, predictor.design.formula.all_columns)]
        formula = predictor.design.formula
        varying = [*formula.coordinates, *(name for slopes in formula.slopes.values() for name in slopes.columns)]
        for part in (part for part in self.parts if isinstance(part, Normal) and match_name(part.name, varying)):
            raise InputError(
                f"The formula for {predictor.name} has a random slope or a spatial effect on {part.name}, which cannot "
                f"be summed over the animals never seen. Make {part.name} an ordinary term."
            )
        try:
            moved = _evaluated(predictor, self.nodes, others or {})
            if all(np.isfinite(array).all() for array in (moved.matrix, moved.offset) if array is not None):
                return moved
            cause = "It is not finite for some values."
        except _UnmodelledError:
            raise
        except InputError as error:
            cause = str(error)
        raise InputError(
            f"{predictor.name} is needed for every {listing(own)} that an unseen animal may have. {cause} "
            'For a positive covariate, write { formula = "~ 1", distribution = "lognormal" } under [covariates]; '
            "for a spline, use cr(), which extends past the data."
        )

    def observed(self, *predictors: Predictor, others: Columns | None = None, rows: np.ndarray | None = None) -> Arrays:
        """The real animals' covariates, and the exact rows of these predictors. `rows` picks or repeats animals."""
        seen = {name: column if rows is None else column[rows] for name, column in self.seen.items()}
        observed = {part.key: part.encode(seen[part.name]) for part in self.parts}
        for predictor in () if self.is_discrete else (*predictors, *self._predictors):
            exact = _evaluated(predictor, seen, (others or {}) if any(predictor is p for p in predictors) else {})
            if exact.matrix is not None and exact.shape[0] > 1:
                observed[f"{exact.name} terms"] = np.moveaxis(exact.matrix, 0, -1)
                observed |= {} if exact.offset is None else {f"{exact.name} offset": exact.offset}
        return observed

    def columns(self, simulated: Arrays) -> dict[str, np.ndarray]:
        return {part.name: part.decode(simulated[part.key]) for part in self.parts}

    # In compiled code

    @property
    def _predictors(self) -> list[Predictor]:
        return [predictor for part in self.parts for predictor in part.predictors]

    def _before(self, position: int) -> "CovariateModel":
        return CovariateModel(parts=self.parts[:position])

    def stencil(self, animals: Arrays) -> Stencil:
        nodes: Stencil = [(jnp.zeros((), int), 1.0)]
        for part in self.parts:
            pairs = itertools.product(nodes, part.stencil(animals[part.key]))
            nodes = [(node * len(part.points) + point, weight * share) for (node, weight), (point, share) in pairs]
        return nodes

    def node_of(self, animals: Arrays) -> Array:
        """The node nearest to each animal."""
        stencil = self.stencil(animals)
        return stencil[len(stencil) // 2][0]

    def at(self, on_nodes: Predictor, animals: Arrays) -> Predictor:
        """The predictor [animal, ...]. Between nodes it is interpolated, which is exact up to quadratic terms."""
        if on_nodes.shape[0] == 1:
            return on_nodes
        stencil, nearest = self.stencil(animals), on_nodes.take(self.node_of(animals))

        def read(name: str, table: Any) -> Any:
            if (exact := animals.get(f"{on_nodes.name} {name}")) is not None:
                return exact
            return sum((jnp.asarray(table)[node].T * weight).T for node, weight in stencil)

        if on_nodes.matrix is None:
            return nearest
        return nearest.replace(
            matrix=jnp.moveaxis(read("terms", jnp.moveaxis(on_nodes.matrix, 0, -1)), -1, 0),
            offset=None if on_nodes.offset is None else read("offset", on_nodes.offset),
        )

    def reduce(self, observed: Arrays, weight: Array, *on_nodes: Predictor) -> Arrays:
        """The covariates with harmless padding, where `weight` is 0, and each predictor [animal, ...] by its name."""
        for part in (part for part in self.parts if part.key not in observed):
            raise InputError(
                f"The model that is fitted needs {part.name}, and the one that simulates does not draw it in that "
                f"form. Give {part.name} the same entry under [covariates], or the same groups, in both."
            )
        data: Arrays = {part.key: jnp.where(weight > 0, observed[part.key], part.points[0]) for part in self.parts}
        animals = observed | data
        data["weight"] = weight
        if self.is_discrete and self.size <= len(weight):
            data["by node"] = tally(jnp.broadcast_to(self.node_of(animals), weight.shape), weight, self.size)
        for position, part in enumerate(self.parts):
            data |= {own.name: self._before(position).at(own, animals) for own in part.predictors}
        return data | {predictor.name: self.at(predictor, animals) for predictor in on_nodes}

    def log_density(self, params: Arrays, data: Arrays) -> Array:
        """Of each animal's covariates in the whole population, before any chance of being seen."""
        total = jnp.zeros(())
        for part in self.parts:
            linear = [data[predictor.name].linear(params) for predictor in part.predictors]
            total = total + part.log_density(params, linear, data[part.key])
        return total

    def log_total(self, params: Arrays, data: Arrays) -> Array:
        """The sum of `log_density` over the animals, by node where that is shorter."""
        if "by node" in data:
            return jnp.sum(data["by node"] * self.log_weights(params))
        return jnp.sum(data["weight"] * self.log_density(params, data))

    def log_weights(self, params: Arrays) -> Array:
        """The log share of the population, or of its group, that each node stands for."""
        total = jnp.zeros(1)
        for part in self.parts:
            linear = [predictor.linear(params)[:, None] for predictor in part.predictors]
            total = (total[:, None] + part.log_weights(params, linear)).ravel()
        return total

    def draw(self, key: Array, params: Arrays, count: int, group: Array | None = None) -> Arrays:
        """The covariates of `count` animals. If there are groups, `group` gives each animal's."""
        drawn: Arrays = {}
        for position, part in enumerate(self.parts):
            if isinstance(part, Group):
                drawn[part.key] = jnp.asarray(group, float)
                continue
            linear = [self._before(position).at(predictor, drawn).linear(params) for predictor in part.predictors]
            drawn[part.key] = part.draw(jax.random.fold_in(key, position), params, linear, count)
        return drawn


def without_design_rows(observed: Arrays) -> Arrays:
    """`observed` less the exact rows that `CovariateModel.observed` adds, which follow the formulas."""
    return {name: values for name, values in observed.items() if not name.endswith((" terms", " offset"))}


class _UnmodelledError(InputError):
    pass


def _column(written: str, animals: Grid, setting: str) -> str:
    name = match_name(written, animals.columns)
    if name is None:
        raise InputError(
            f"{animals.survey.name} has no column {written} with one value an animal. "
            f"{choices(written, animals.columns) if animals.columns else ''} To simulate it without data, give typical "
            f'values under [design], as in covariates = {{ {written} = "Normal(15, 4)" }}.'
        )
    animals.in_use([animals.column(name, name)], name, setting)
    return name


def _evaluated(predictor: Predictor, own: Columns, others: Columns) -> Predictor:
    """The predictor, random effects included, on the rows of `own` by the cells of `others`."""
    axes = max((values.ndim for values in others.values()), default=len(predictor.shape) - 1)
    every = {name: values[None] for name, values in others.items()}
    every |= {name: values.reshape(-1, *(1,) * axes) for name, values in own.items()}
    formula, columns = predictor.design.formula, {}
    for written in formula.all_columns:
        if (name := match_name(written, every)) is None:
            raise _UnmodelledError(
                f"The formula for {predictor.name} uses {written}, which is unknown for the animals never seen. "
                f'Give it a model under [covariates], such as {written} = "~ 1".'
            )
        columns[written] = every[name]
    return predictor.on_cells(columns, axes + 1)
