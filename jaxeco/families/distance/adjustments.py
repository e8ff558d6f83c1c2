"""Adjustment terms (Buckland and others 2001, section 2.4): g(x) = key(x) s(u) / s(0), with u = x / w and

    s(u) = 1 + sum_j a[j] f_j(u),    f_j(u) = cos(j pi u), or u^j, or the Hermite polynomial He_j(u).

That g is positive and never rises, at each of a fine row of distances, is a set of linear inequalities in a. The
sampler's coordinates map onto the inside of that polytope, so neither a draw nor a maximum can leave it.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import herme2poly

from jaxeco.data.source import as_list
from jaxeco.errors import InputError
from jaxeco.families.distance.keys import Key, scaled
from jaxeco.terms.blocks import Block, Parameter
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors

NAME = "adjustment_coef"
MOST_TERMS, HIGHEST_ORDER, LARGEST = 5, 12, 10.0
CHECKED = np.linspace(0, 1, 51)
SLACK, LEAST, LEAST_AT_ZERO = 1e-5, 1e-4, 0.02
"""s may rise by the slack at each step, so that a = 0 lies inside, and stays above the least."""


def checked_orders(series: str, key: str, given: Any) -> tuple[int, ...]:
    """Orders that are too low would only repeat the key's own scale."""
    step = 1 if series == "cosine" else 2
    first = step if key == "uniform" else 2 * step
    orders = [first] if given is None else as_list(given)
    allowed = range(first, HIGHEST_ORDER + 1, step)
    is_sound = all(type(order) is int and order in allowed for order in orders)
    if not (is_sound and 0 < len(set(orders)) == len(orders) <= MOST_TERMS):
        raise InputError(
            f"orders of {series} terms on the {key} key are up to {MOST_TERMS} different numbers among {first}, "
            f"{first + step}, ..., {HIGHEST_ORDER}, such as [{first}, {first + step}], not {given!r}."
        )
    if first == 1 and 1 not in orders:
        raise InputError("Without order 1, cosine terms on the uniform key rise somewhere. Add 1 to orders.")
    return tuple(sorted(orders))


def _terms(series: str, orders: tuple[int, ...], u: Any, xp: Any = jnp) -> list[Any]:
    if series == "cosine":
        return [xp.cos(order * np.pi * u) for order in orders]
    if series == "polynomial":
        return [u**order for order in orders]
    powers = (herme2poly([0] * order + [1]).tolist() for order in orders)
    return [sum(factor * u**power for power, factor in enumerate(each) if factor) for each in powers]


class Adjustment(Block):
    """The prior of `stated` and those of the key's parameters are jointly cut off at the polytope."""

    stated: Parameter
    series: str = static()
    orders: tuple[int, ...] = static()
    key: Key
    sigma: Predictor | None
    right: np.ndarray

    @classmethod
    def of(
        cls, series: str, orders: tuple[int, ...], key: Key, sigma: Predictor | None, right: float, priors: Priors
    ) -> Self:
        stated = Parameter.of(NAME, priors, "Normal(0, 2)", Quantity({"order": [*map(str, orders)]}))
        if stated.size < len(orders) or not stated.unbounded.all():
            raise InputError(
                f"{NAME} is bounded by the rule that detection never rises, so it cannot be fixed, and its prior must "
                'have no bounds of its own. Use one such as "Normal(0, 0.5)"; to drop a term, take it out of orders.'
            )
        common: dict[str, Any] = {"name": NAME, "reports": stated.reports, "priors": stated.priors}
        return cls(stated=stated, series=series, orders=orders, key=key, sigma=sigma, right=np.array(right), **common)

    @property
    def size(self) -> int:
        return len(self.orders)

    def __call__(self, params: Arrays, u: Array) -> Array:
        """s(u) / s(0)."""

        def series(at: Any) -> Any:
            terms = _terms(self.series, self.orders, at)
            return 1 + sum(params[NAME][which] * term for which, term in enumerate(terms))

        return jnp.maximum(series(u) / series(0.0), LEAST**2)

    @property
    def _basis(self) -> np.ndarray:
        return np.stack(_terms(self.series, self.orders, CHECKED, np), 1)

    def _inequalities(self, params: Arrays) -> tuple[Array, Array]:
        """rows @ a <= bounds. The key falls most slowly at the largest sigma, so that one binds."""
        log_sigma, shape = scaled(params, self.sigma, self.right)
        falls = jnp.exp(jnp.diff(self.key.log_chance(jnp.asarray(CHECKED), log_sigma.max(), shape)))
        basis, box = self._basis, np.eye(self.size)
        rows = jnp.concatenate([falls[:, None] * basis[1:] - basis[:-1], np.concatenate([-basis, box, -box])])
        others = np.append(1 - np.where(CHECKED > 0, LEAST, LEAST_AT_ZERO), np.full(2 * self.size, LARGEST))
        return rows, jnp.concatenate([SLACK + 1 - falls, others])

    def holds(self, params: Arrays) -> Array:
        rows, bounds = self._inequalities(params)
        return jnp.all(rows @ params[NAME] <= bounds + SLACK)

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        """From a centre, each ray is squeezed by tanh into its stretch of the polytope."""
        turn = np.linalg.inv(np.linalg.qr(self._basis)[1])  # Powers of u are nearly collinear.
        turn = turn * np.sign(np.diag(turn))
        rows, room = self._inequalities(earlier)
        rows, centre, halves = rows @ turn, [jnp.zeros(())] * self.size, [jnp.zeros(())] * self.size
        for axis in [*range(self.size)] * min(self.size, 2):
            up, down = (1 / jnp.max(side * rows[:, axis] / room) for side in (1, -1))
            centre[axis], halves[axis] = centre[axis] + (up - down) / 2, (up + down) / 2
            room = room - rows[:, axis] * (up - down) / 2
        ray = free * jnp.stack(halves)
        reach = jnp.maximum(jnp.max(rows @ ray / room), 1e-6)
        squeeze = jnp.tanh(reach) / reach
        log_volume = jnp.log(jnp.stack(halves) * np.diag(turn)).sum() + (self.size - 1) * jnp.log(squeeze)
        log_slope = 2 * (np.log(2) - reach - jnp.log1p(jnp.exp(-2 * reach)))
        values, log_prior = self.stated.constrain(turn @ (jnp.stack(centre) + ray * squeeze), earlier)
        return values, log_prior + log_volume + log_slope

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        """The study draws again until `holds`."""
        return self.stated.draw(key, earlier)
