"""Random slopes, as in `(1 + elev | region)`.

    effect[group, :] ~ Normal(0, diag(sd) R diag(sd))

R is the identity under `||`. Otherwise it has the prior of Lewandowski, Kurowicka and Joe (2009, Journal of
Multivariate Analysis 100:1989-2001), under which its partial correlations are independent betas.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Block, Parameter, normal_log_density
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.lookup import Change, Lookup, moved_stack
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.given import PROBABILITY, Priors, Range
from jaxeco.terms.priors.text import as_prior

MOST_CORRELATED = 8
CORRELATION: Range = (-1.0, 1.0)


def _pairs(terms: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(terms), 2))


def correlations(name: str, terms: Sequence[str], priors: Priors) -> Block:
    """Two terms have one correlation, which takes any prior. More take an LKJ, which keeps R positive definite."""
    if len(terms) > MOST_CORRELATED:
        raise InputError(
            f"{name} would correlate {len(terms)} terms, past the limit of {MOST_CORRELATED}. Write || for |."
        )
    pairs = _pairs(len(terms))
    quantity = Quantity({"terms": [f"{terms[one]}, {terms[other]}" for one, other in pairs]})
    prior = priors.get(name)
    if len(terms) == 2 and (prior is None or prior.name != "LKJ"):
        return Parameter.of(name, priors, "Uniform(-1, 1)", quantity, CORRELATION)
    prior = prior or as_prior(f"LKJ({len(terms)}, 1)", name)
    concentration = prior["concentration"] if prior.name == "LKJ" and prior["dimension"] == len(terms) else None
    if not (isinstance(concentration, float) and concentration > 0):
        raise InputError(f"{name} correlates {len(terms)} terms, so its prior must be such as LKJ({len(terms)}, 2).")
    shapes = [concentration + (len(terms) - 2 - one) / 2 for one, _ in pairs]
    partial = Parameter.given(name, [as_prior(f"Beta({own}, {own})", name) for own in shapes], quantity, PROBABILITY)
    return Correlations(
        name=name, reports={name: quantity}, priors={name: str(prior)}, partial=partial, terms=len(terms)
    )


class Correlations(Block):
    partial: Parameter
    terms: int = static()

    @property
    def size(self) -> int:
        return self.partial.size

    def _from_partial(self, shares: Array) -> Arrays:
        partial = dict(zip(_pairs(self.terms), 2 * shares - 1, strict=True))
        factor: dict[tuple[int, int], Any] = {}
        for row in range(self.terms):
            left: Any = 1.0
            for column in range(row):
                factor[row, column] = partial[column, row] * jnp.sqrt(left)
                left = left * (1 - partial[column, row] ** 2)
            factor[row, row] = jnp.sqrt(left)
        products = [sum(factor[one, k] * factor[other, k] for k in range(one + 1)) for one, other in partial]
        return {self.name: jnp.stack(products)}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        values, log_prior = self.partial.constrain(free, earlier)
        return self._from_partial(values[self.name]), log_prior

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._from_partial(self.partial.draw(key, earlier)[self.name])

    def ranges(self) -> dict[str, Range]:
        return {self.name: CORRELATION}


def _correlated(standard: Sequence[Any], pairs: Sequence[Any]) -> list[Any]:
    """Independent normals times the Cholesky factor, written out since LAPACK keeps XLA from fusing the sampler."""
    correlation, factor = dict(zip(_pairs(len(standard)), pairs, strict=True)), dict[tuple[int, int], Any]()
    for row in range(len(standard)):
        for column in range(row):
            known = sum(factor[row, k] * factor[column, k] for k in range(column))
            factor[row, column] = (correlation[column, row] - known) / factor[column, column]
        factor[row, row] = (1 - sum(factor[row, k] ** 2 for k in range(row))) ** 0.5
    return [sum(factor[row, k] * standard[k] for k in range(row + 1)) for row in range(len(standard))]


class Slopes(Block):
    """Effects [group, term], whose standard deviations start at element `which` of `sd`."""

    shape: tuple[int, int] = static()
    sd: str = static()
    which: int = static()
    correlation: str | None = static()
    design: Design = host()

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def pooled(self) -> bool:
        return True

    def scaled(self, standard: Any, earlier: Mapping[str, Any]) -> list[Any]:
        """Each term's effects, from independent normals [term, ...]. The parameters have their elements first."""
        parts = [*standard] if self.correlation is None else _correlated(standard, earlier[self.correlation])
        return [earlier[self.sd][self.which + term] * part for term, part in enumerate(parts)]

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        effects = self.scaled(free.reshape(self.shape[::-1]), earlier)
        return {self.name: jnp.stack(effects, 1)}, normal_log_density(free)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self.constrain(jax.random.normal(key, (self.size,)), earlier)[0]

    def terms_at(self, columns: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
        """[term, row], with the transforms and levels of the fit."""
        frame = self.design.columns.frame({name: columns[name] for name in self.design.formula.columns}, rows)
        return self.design.matrix(frame)[list(self.reports[self.name].axes["term"])].to_numpy().T


class SlopeLookup(Node):
    """In each cell, its group's effects times the cell's `terms`, which run along the first axis."""

    group: Lookup
    terms: np.ndarray

    def __call__(self, effects: Array) -> Array:
        return jnp.asarray(sum(self.group(effects[:, at]) * self.terms[at] for at in range(len(self.terms))))

    def arrays(self) -> list[Any]:
        return [self.group.index, *self.terms]

    def moved(self, change: Change, count: int) -> Self:
        return self.replace(
            group=self.group.moved(change, count // len(self.terms)), terms=moved_stack(self.terms, change)
        )
