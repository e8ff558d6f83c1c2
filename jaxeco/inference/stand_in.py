"""The posterior of a model by the programs of a larger one, so that many candidates share one compilation.

The larger model's likelihood serves them all. Each keeps its own coordinates and priors, chosen by an index that is
data, and the coordinates that it lacks never move. So its chain is the one that it would have alone, but for rounding.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.inference.nesting import embeddings
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import IDENTITY, Link, Predictor
from jaxeco.terms.labels import Quantity, numbered
from jaxeco.terms.node import Arrays, Node, changed, static

MOST_COORDINATES = 100


class Special(Node):
    """A special case of a formula. `basis` takes its parameters, on the link scale, to the formula's coefficients."""

    block: Block
    link: Link = static()
    basis: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor, basis: np.ndarray) -> "Special":
        return cls(block=predictor.blocks[0], link=IDENTITY if predictor.cells is None else predictor.link, basis=basis)

    @property
    def mark(self) -> Any:
        leaves, structure = jax.tree.flatten(self)
        return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    def constrain(self, free: Array) -> tuple[Array, Array, Array]:
        """The coefficients, its own values padded to as many, and its log prior."""
        name, size = self.block.name, self.block.size
        values, log_prior = self.block.constrain(free[:size], {})
        linear = values.get(f"_{self.link.name}_{name}", self.link.forward(values[name]))
        return self.basis @ linear.ravel(), jnp.pad(values[name].ravel(), (0, len(free) - size)), log_prior


class OneOf(Block):
    """Coefficients that are confined to the `chosen` one of some special cases."""

    cases: tuple[Special, ...]
    chosen: np.ndarray

    @property
    def size(self) -> int:
        return len(self.cases[0].basis)

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        coefficients, own, log_prior = lax.switch(self.chosen, [case.constrain for case in self.cases], free)
        return {self.name: coefficients, _own_name(self.name): own}, log_prior


def _own_name(name: str) -> str:
    return f"{name} of the case"


@dataclass(frozen=True, eq=False)
class StandIn:
    """`study` has one shape for all the candidates. `places` are this candidate's coordinates among its own."""

    study: Study
    places: np.ndarray
    cases: dict[str, Special]
    """By the name of the coefficients in `study`."""

    def padded(self, values: Any, axis: int = -1) -> np.ndarray:
        """From the candidate's coordinates along an axis."""
        values = np.moveaxis(np.asarray(values), axis, -1)
        wider = np.zeros((*values.shape[:-1], self.study.size), values.dtype)
        wider[..., self.places] = values
        return np.moveaxis(wider, -1, axis)

    def own_values(self, values: Arrays) -> Arrays:
        """What `study` reports, under the candidate's names and with any leading axes."""
        values = dict(values)
        for name, case in self.cases.items():
            block, padded = case.block, np.asarray(values.pop(_own_name(name)))
            values[block.name] = padded[..., : block.size].reshape(padded.shape[:-1] + block.reports[block.name].shape)
        return values

    def parameters(self, draws: Arrays) -> Arrays:
        """Those of `study`, from the candidate's draws, [chain, draw, ...]."""
        found = {name: draws[name] for name in self.study.parameters if name in draws}
        for name, case in self.cases.items():
            own = np.asarray(draws[case.block.name], float)
            found[name] = case.link.on_host(own.reshape(*own.shape[:2], -1)) @ case.basis.T
        return found


def stand_ins(studies: Mapping[str, Study], larger: Study) -> dict[str, StandIn]:
    """For those of the studies that `larger` can stand for, if they are several."""
    if larger.size > MOST_COORDINATES or larger.has_gibbs or type(larger).constrain is not Study.constrain:
        return {}
    names = {name: predictor.blocks[0].name for name, predictor in larger.predictors.items()}
    cases = {
        title: {names[name]: Special.of(study.predictors[name], basis) for name, basis in bases.items()}
        for title, study in studies.items()
        if not study.expressions and (bases := embeddings(study, larger)) is not None
    }
    distinct = {name: {own[name].mark: own[name] for own in cases.values()} for name in names.values()}
    found = {}
    for title, own in cases.items() if len(cases) > 1 else ():
        others = {block.name: block for block in studies[title].blocks}
        study = changed(larger, Block, partial(_block_for, own, distinct, others))
        sizes = [(own[block.name].block if block.name in own else block).size for block in study.free_blocks]
        used = [np.arange(block.size) < size for block, size in zip(study.free_blocks, sizes, strict=True)]
        found[title] = StandIn(study, np.flatnonzero(np.concatenate(used)), own)
    return found


def _block_for(
    own: dict[str, Special], distinct: dict[str, dict[Any, Special]], others: dict[str, Block], block: Block
) -> Block:
    if (name := block.name) not in own:
        return others[name]
    return OneOf(
        name=name,
        reports={_own_name(name): Quantity({"place": numbered(1, block.size)})},
        cases=tuple(distinct[name].values()),
        chosen=np.array(list(distinct[name]).index(own[name].mark), np.int32),
    )
