"""Blocks of parameters: each maps free coordinates to named values, and can be drawn from its prior."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import ImproperUniform, constraints

from jaxeco.errors import InputError
from jaxeco.terms.labels import Quantity
from jaxeco.terms.links import logit
from jaxeco.terms.node import Arrays, Node, host, static
from jaxeco.terms.priors.densities import (
    beta_shapes,
    constrained,
    free_shape_of,
    inspected,
    normal_log_density,
    stretched,
)
from jaxeco.terms.priors.given import PROBABILITY, REAL, Priors, Range, spell
from jaxeco.terms.priors.text import FIXED, TRANSFORMED, Prior, as_prior

__all__ = ["SCALAR", "Block", "Parameter", "beta_shapes", "normal_log_density", "stretched"]

SCALAR = Quantity()


class Block(Node):
    """Blocks are taken in order, and each sees the values of the `earlier` ones.

    Values whose names start with an underscore are shortcuts for the likelihood. They are never stored, so a study
    must work without them.
    """

    name: str = static()
    reports: dict[str, Quantity] = host()
    priors: dict[str, str] = host(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        raise NotImplementedError

    @property
    def pooled(self) -> bool:
        """True for effects that their prior identifies, and that have no maximum likelihood estimate."""
        return False

    @property
    def checked(self) -> bool:
        """Whether the check of identifiability asks if the data separate these parameters."""
        return not self.pooled

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        """The values, and the normalised log prior density of the free coordinates."""
        raise NotImplementedError

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        raise NotImplementedError

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        """The block as sites of a NumPyro model."""
        free = numpyro.sample(f"{self.name}_free", ImproperUniform(constraints.real, (), (self.size,)))
        values, log_prior = self.constrain(jnp.asarray(free), earlier)
        numpyro.factor(f"{self.name}_prior", log_prior)
        return {name: numpyro.deterministic(name, value) for name, value in values.items() if name[0] != "_"}

    def upper_bounds(self) -> dict[str, np.ndarray]:
        """Bounds that the prior sets and the model does not, by quantity, with infinity where there is none."""
        return {}

    def ranges(self) -> dict[str, Range]:
        """The values that the model allows, for each quantity that has limits."""
        return {}

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """As a study's."""
        return []

    def fixed_values(self) -> dict[str, np.ndarray]:
        """The values that [fixed] gave, by quantity, with NaN in the elements that are free."""
        return {}


class Parameter(Block):
    """An array with a prior for each element, or one joint prior such as a Dirichlet.

    `runs` holds each prior with the number of neighbouring elements that share it. A fixed element has no coordinate.
    """

    shape: tuple[int, ...] = static()
    runs: tuple[tuple[Prior, int], ...] = static()
    joint: bool = static(default=False)
    free_size: int = static()
    allowed: Range = host(default=REAL)
    supports: tuple[Range, ...] = host(default=())

    @classmethod
    def of(cls, name: str, priors: Priors, default: str, quantity: Quantity = SCALAR, allowed: Range = REAL) -> Self:
        """The parameter `name`, with the user's priors where there are any, and values within `allowed`."""
        fallback, each = as_prior(default, name), priors.or_fixed(name, quantity, allowed)
        return cls.given(name, [prior or fallback for prior in each], quantity, allowed)

    @classmethod
    def shares(cls, name: str, priors: Priors, quantity: Quantity) -> Self:
        """Shares that sum to one along the last axis."""
        prior = priors.get(name) or as_prior("Dirichlet(1)", name)
        if prior.name != "Dirichlet":
            raise InputError(f"{name} are shares that sum to one, so {prior} is no prior for them. Use a Dirichlet.")
        if np.ndim(prior["concentration"]) == 0:
            prior = Prior("Dirichlet", (("concentration", (prior["concentration"],) * quantity.shape[-1]),))
        return cls.given(name, [prior] * quantity.size, quantity, PROBABILITY)

    @classmethod
    def given(cls, name: str, each: Sequence[Prior], quantity: Quantity, allowed: Range) -> Self:
        runs = tuple((prior, len(list(same))) for prior, same in itertools.groupby(each))
        joint, free_size, supports = False, sum(prior.name != FIXED for prior in each), []
        for prior, _ in runs:
            if prior.name == "Centred":
                raise InputError(f"The prior on {name} cannot be Centred, which is only for an Intercept.")
            support, shape, event_shape, free_shape = inspected(prior, name)
            if support[0] < allowed[0] or support[1] > allowed[1]:
                raise InputError(
                    f"{name} lies between {allowed[0]:g} and {allowed[1]:g}, but its prior {prior} reaches outside. "
                    f"Use a prior within that range, or, if {name} has a formula, put this one on {name}_coef."
                )
            if shape and (len(runs) > 1 or shape != quantity.shape[len(quantity.shape) - len(shape) :]):
                raise InputError(
                    f"The prior on {name}, {prior}, has shape {shape}, but {name} has shape {quantity.shape}. "
                    "Give one number for each argument, or a list with one for every element if none is fixed."
                )
            if event_shape:
                joint, free_size = True, quantity.size // math.prod(event_shape) * math.prod(free_shape)
            supports.append(support)
        return cls(
            name=name,
            reports={name: quantity},
            priors=spell(name, quantity, each),
            shape=quantity.shape,
            runs=runs,
            joint=joint,
            free_size=free_size,
            allowed=allowed,
            supports=tuple(supports),
        )

    @property
    def size(self) -> int:
        return self.free_size

    @property
    def unbounded(self) -> np.ndarray:
        """Whether each element is a free coordinate as it stands, which can be shifted and scaled."""
        return np.repeat([own == REAL and not self.joint for own in self.supports], [count for _, count in self.runs])

    @property
    def is_free(self) -> np.ndarray:
        """For each element in turn. Unless the prior is joint, those that are have the free coordinates, in order."""
        return np.repeat([prior.name != FIXED for prior, _ in self.runs], [count for _, count in self.runs])

    def of_coordinates(self, by_element: np.ndarray) -> np.ndarray:
        """A value for each free coordinate, from one for each element."""
        return by_element[self.is_free][: self.size]

    def _pieces(self, flat: Array) -> Iterator[tuple[Prior, Array]]:
        """Each prior with its elements. A lone prior gets them in the block's shape, for its arguments to broadcast."""
        start = 0
        for prior, count in self.runs:
            if prior.name == FIXED:
                yield prior, jnp.full(count, prior["value"], float)
            else:
                yield prior, flat.reshape(self.shape) if len(self.runs) == 1 else flat[start : start + count]
                start += count

    def _distributions(self) -> Iterator[Any]:
        for prior, piece in self._pieces(jnp.zeros(math.prod(self.shape))):
            built = prior.build()
            yield built.expand(piece.shape[: piece.ndim - built.event_dim])

    def _joined(self, pieces: Sequence[Array]) -> Array:
        return (pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)).reshape(self.shape)

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        if self.joint:
            prior = self.runs[0][0]
            value, log_prior = constrained(prior, free.reshape(free_shape_of(prior, self.shape)))
            return {self.name: value}, log_prior
        values, log_priors = zip(*(constrained(prior, piece) for prior, piece in self._pieces(free)), strict=True)
        named = {self.name: self._joined(values)}
        if all(beta_shapes(prior) for prior, _ in self.runs):
            named[f"_logit_{self.name}"] = stretched(free)[0].reshape(self.shape)
        elif all(beta_shapes(prior) or prior.name == FIXED for prior, _ in self.runs):
            logits = [logit(own) if prior.name == FIXED else own for prior, own in self._pieces(stretched(free)[0])]
            named[f"_logit_{self.name}"] = self._joined(logits)
        return named, sum(log_priors[1:], log_priors[0])

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        pieces = [built.sample(jax.random.fold_in(key, index)) for index, built in enumerate(self._distributions())]
        return {self.name: self._joined(pieces)}

    def as_numpyro(self, earlier: Arrays) -> Arrays:
        return {self.name: self.numpyro_site(self.name)}

    def numpyro_site(self, site: str) -> Any:
        if any(prior.name == TRANSFORMED for prior, _ in self.runs):  # NumPyro would misjudge its support.
            free = numpyro.sample(f"{site}_free", ImproperUniform(constraints.real, (), (self.size,)))
            values, log_prior = Parameter.constrain(self, jnp.asarray(free), {})
            numpyro.factor(f"{site}_prior", log_prior)
            return numpyro.deterministic(site, values[self.name])
        is_one = len(self.runs) == 1 and self.runs[0][0].name != FIXED
        pieces = [
            built.mean
            if prior.name == FIXED
            else jnp.asarray(numpyro.sample(site if is_one else f"{site}_{index}", built.to_event()))
            for index, ((prior, _), built) in enumerate(zip(self.runs, self._distributions(), strict=True))
        ]
        return pieces[0] if is_one else numpyro.deterministic(site, self._joined(pieces))

    def upper_bounds(self) -> dict[str, np.ndarray]:
        highs = [high if low < high < self.allowed[1] else math.inf for low, high in self.supports]
        return {self.name: np.repeat(highs, [count for _, count in self.runs]).reshape(self.shape)}

    def ranges(self) -> dict[str, Range]:
        return {self.name: self.allowed}

    def fixed_values(self) -> dict[str, np.ndarray]:
        values = [prior["value"] if prior.name == FIXED else math.nan for prior, _ in self.runs]
        return {self.name: np.repeat(values, [count for _, count in self.runs]).reshape(self.shape)}
