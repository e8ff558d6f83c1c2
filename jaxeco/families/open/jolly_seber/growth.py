"""How a superpopulation enters and survives, in terms of entry shares or of the birth rate f.

With d[t] the share that is alive at occasion t, and phi and f for one unit of time,

    d[1] = entry[1],    d[t + 1] = d[t] phi[t] ^ interval[t] + entry[t + 1] = d[t] lambda[t] ^ interval[t],
    lambda[t] = phi[t] + f[t].

Under density dependence, logit(phi[t]) and log(f[t]) each gain a slope times log(d[t] / d[1]). That is the logarithm of
the expected abundance relative to the first occasion's, in which the size of the superpopulation cancels.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.errors import InputError
from jaxeco.families.open import survival
from jaxeco.families.open.survival import Chance
from jaxeco.protocol.groups import Groups
from jaxeco.sums.numerics import log1mexp
from jaxeco.terms.blocks import Block, Parameter, normal_log_density
from jaxeco.terms.formulas.coefficients import INTERCEPT, Coefficients
from jaxeco.terms.formulas.design import Design
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import LOG, LOGIT, Link, Lookup, Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.links import log_probabilities, sigmoid, softplus
from jaxeco.terms.node import Arrays, Node, static
from jaxeco.terms.priors.given import POSITIVE, Priors
from jaxeco.terms.priors.text import Prior
from jaxeco.terms.shares import PartlyFixedShares, fixable_shares

RATES = {"rate": ["phi", "f"]}
FEWEST_BIRTHS = 1e-30
"""Keeps the arithmetic finite where lambda is below phi, which the likelihood then rules out."""
DENSITY_PRIOR = "Normal(0, 0.5)"


class Growth(Node):
    """One of `f`, `rate`, `entry` and `shares` is set. Values are on [interval, group] or [occasion, group]."""

    phi: Predictor
    f: Predictor | None = None
    rate: Predictor | None = None  # lambda, by the formula `growth`
    entry: Predictor | None = None  # The log of entries in one unit of time, over the share present at first.
    shares: Parameter | None = None
    share_of: Lookup | None = None
    process: tuple[Block, ...] = ()
    density: tuple[Parameter, ...] = ()
    intervals: np.ndarray | None
    shape: tuple[int, int] = static()
    has_free_level: bool = static(default=False)  # Whether the first coordinate of `rate` is its intercept.

    @classmethod
    def of(
        cls,
        grid: Grid,
        formulas: dict[str, str | None],
        priors: Priors,
        intervals: np.ndarray | None,
        grouping: list[str],
        correlated: bool,
        crowded: list[str],
    ) -> Self:
        """`grid` is on [group, occasion], `grouping` names the groups' columns, and `crowded` the dependent rates."""
        starts = grid.cut("occasion", slice(None, -1))

        def predictor(name: str, link: Link) -> Predictor:
            varies = correlated or name in crowded or name in ("entry", "growth")
            return Predictor.of(name, formulas[name] or "~ 1", starts, priors, link, varies).transposed()

        growth = cls(
            phi=predictor("phi", LOGIT),
            process=process_blocks(starts.coords["occasion"], priors) if correlated else (),
            density=tuple(Parameter.of(f"{name}_density", priors, DENSITY_PRIOR) for name in crowded),
            intervals=intervals,
            shape=(starts.shape[1], starts.shape[0]),
        )
        if priors.mentions("U"):
            return growth
        if formulas["growth"] is not None:
            rate = predictor("growth", LOG)
            return growth.replace(rate=rate, has_free_level=_has_free_level(rate))
        if formulas["f"] is not None or correlated or crowded:
            return growth.replace(f=predictor("f", LOG))
        free_by = grouping if formulas["entry"] is None else _free_by(formulas["entry"], starts, grouping)
        if free_by is None or priors.mentions("entry_coef"):
            formulas = formulas | {"entry": formulas["entry"] or "~ time"}
            # Its values are no shares, so `predict` must not offer them as entry.
            return growth.replace(entry=predictor("entry", LOG).replace(name="entry_rate"))
        sets = Groups.of(grid.cut("occasion", slice(1)), free_by, np.ones((1, 1), bool))
        quantity = Quantity(sets.axes | {"time": grid.coords["occasion"]})
        index = sets.index.T * grid.shape[1] + np.arange(grid.shape[1])[:, None]
        return growth.replace(
            shares=fixable_shares("entry", priors, quantity), share_of=Lookup.of(index, quantity.size)
        )

    @property
    def has_fixed_shares(self) -> bool:
        return isinstance(self.shares, PartlyFixedShares)

    @property
    def derived_names(self) -> list[str]:
        """The rates that are reported by occasion, being no parameters themselves."""
        is_derived = {
            "phi": bool(self.process) or any(slope.name == "phi_density" for slope in self.density),
            "entry": self.shares is None,
            "f": self.f is None or self.f.cells is None,
            "lambda": True,
        }
        return [name for name in is_derived if is_derived[name]]

    @property
    def _lengths(self) -> Array:
        return jnp.ones((self.shape[0], 1)) if self.intervals is None else jnp.asarray(self.intervals)

    def _links(self, params: Arrays) -> tuple[Array, Array]:
        """logit(phi) and log(f)."""
        if self.rate is not None:
            births = jnp.maximum(self.rate(params) - self.phi(params), FEWEST_BIRTHS)
            return jnp.broadcast_to(self.phi.linear(params), self.shape), jnp.broadcast_to(jnp.log(births), self.shape)
        assert self.f is not None
        links = jnp.stack([jnp.broadcast_to(rate.linear(params), self.shape) for rate in (self.phi, self.f)], 1)
        if self.process:
            links = links + params["process_effect"].T[:, :, None]
        if self.density:
            slopes = jnp.stack([params.get(f"{name}_density", 0.0) for name in ("phi", "f")])[:, None]

            def step(log_abundance: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
                now = interval[0] + slopes * log_abundance
                return log_abundance + interval[1] * jnp.logaddexp(-softplus(-now[0]), now[1]), now

            links = jax.lax.scan(step, jnp.zeros(self.shape[1]), (links, self._lengths))[1]
        return links[:, 0], links[:, 1]

    def rates(self, params: Arrays) -> tuple[Chance, Array]:
        """Survival over each whole interval, and the entry shares."""
        if self.f or self.rate:
            logit_phi, log_f = self._links(params)
            log_phi = log_probabilities(logit_phi)[0]
            gain = self._lengths * softplus(log_f - log_phi)
            growth = self._lengths * log_phi + gain
            log_after = survival.recur(growth, jnp.ones(()), 0.0)
            log_later = log_after - growth + log_f if self.intervals is None else log_after + log1mexp(-gain)
        else:
            logit_phi = self.phi.linear(params)
        phi = survival.survival(logit_phi, self.intervals).spread(self.shape)
        if self.share_of is not None:
            return phi, self.share_of(jnp.asarray(params["entry"]))
        if self.entry is not None:
            log_later = jnp.broadcast_to(self.entry.linear(params) + jnp.log(self._lengths), self.shape)
        return phi, jax.nn.softmax(jnp.pad(log_later, ((1, 0), (0, 0))), axis=0)

    def derived(self, params: Arrays) -> Arrays:
        over_interval, entry = self.rates(params)
        if self.f or self.rate:
            logit_phi, log_f = self._links(params)
            phi, f = sigmoid(logit_phi), jnp.exp(log_f)
        else:
            phi, f = self.phi(params), entry[1:] / present(entry, over_interval.yes)[:-1]
            if self.intervals is not None:
                f = phi * jnp.expm1(jnp.log1p(f / over_interval.yes) / self.intervals)
        values = {"phi": phi, "entry": entry, "f": f, "lambda": phi + f}
        return {name: values[name] for name in self.derived_names}


def present(entry: Array, stays: Array) -> Array:
    """The share that has entered by each occasion, and has stayed through every interval since."""
    return jnp.concatenate([entry[:1], survival.recur(entry[1:], stays, entry[0])])


def _has_free_level(rate: Predictor) -> bool:
    block = rate.blocks[0]
    if not isinstance(block, Coefficients) or rate.held is not None:
        return False
    return block.reports[block.name].axes["term"][0] == INTERCEPT and bool(block.stated.unbounded[0])


def _free_by(text: str, grid: Grid, grouping: list[str]) -> list[str] | None:
    """If the formula leaves entry free at every occasion, the columns whose levels each have their own shares."""
    parsed = parse_formula(text, "entry")
    columns = [grid.column(written, "entry") for written in parsed.columns]
    others = [name for name in columns if name != "time"]
    is_free = "time" in parsed.columns and set(parsed.variables) <= set(parsed.columns) and set(others) <= set(grouping)
    return others if is_free and not parsed.groups and Design.learn(parsed, grid, "entry").is_cells else None


def process_blocks(intervals: list[str], priors: Priors) -> tuple[Block, ...]:
    """Bivariate normal effects of each interval on logit(phi) and log(f) (Link and Barker 2005, Biometrics 61)."""
    effects = ProcessEffects(
        name="process_effect", reports={"process_effect": Quantity(RATES | {"time": intervals})}, count=len(intervals)
    )
    if (covariance := priors.get("covariance")) is None:
        spread = Parameter.of("process_sd", priors, "HalfNormal(1)", Quantity(RATES), POSITIVE)
        return spread, Parameter.of("correlation", priors, "Uniform(-1, 1)", allowed=(-1, 1)), effects
    if priors.mentions("process_sd") or priors.mentions("correlation"):
        raise InputError("[priors] has covariance, which sets process_sd and correlation too. Keep one or the other.")
    return _inverse_wishart(covariance), effects


class ProcessEffects(Block):
    """[rate, interval], sampled as independent standard normals."""

    count: int = static()

    @property
    def size(self) -> int:
        return 2 * self.count

    @property
    def pooled(self) -> bool:
        return True

    def _scaled(self, standard: Array, earlier: Arrays) -> Arrays:
        (first, second), correlation = standard.reshape(2, self.count), earlier["correlation"]
        mixed = correlation * first + jnp.sqrt((1 - correlation) * (1 + correlation)) * second
        return {self.name: earlier["process_sd"][:, None] * jnp.stack([first, mixed])}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        return self._scaled(free, earlier), normal_log_density(free)

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        return self._scaled(jax.random.normal(key, (self.size,)), earlier)


class InverseWishart(Block):
    """A 2 by 2 covariance, as the regression of the second variable on the first.

    The first's variance and the residual variance are independent inverse gammas, and the slope is normal given those.
    """

    shapes: tuple[float, float] = static()
    scales: tuple[float, float] = static()
    mean_slope: float = static()

    @property
    def size(self) -> int:
        return 3

    def _values(self, variances: Array, standard: Array) -> Arrays:
        slope = self.mean_slope + standard * jnp.sqrt(variances[1] / (2 * self.scales[0]))
        spread = jnp.sqrt(jnp.stack([variances[0], variances[1] + slope**2 * variances[0]]))
        return {"process_sd": spread, "correlation": slope * spread[0] / spread[1]}

    def constrain(self, free: Array, earlier: Arrays) -> tuple[Arrays, Array]:
        """The first two coordinates are the logarithms of gamma variables."""
        gammas = jnp.exp(free[:2])
        log_prior = jnp.sum(np.array(self.shapes) * free[:2] - gammas) - sum(map(math.lgamma, self.shapes))
        return self._values(np.array(self.scales) / gammas, free[2]), log_prior + normal_log_density(free[2])

    def draw(self, key: Array, earlier: Arrays) -> Arrays:
        gamma_key, slope_key = jax.random.split(key)
        gammas = jax.random.gamma(gamma_key, jnp.array(self.shapes))
        return self._values(np.array(self.scales) / gammas, jax.random.normal(slope_key))


def _inverse_wishart(prior: Prior) -> InverseWishart:
    given: dict[str, Any] = dict(prior.arguments)
    try:
        df, scale = float(given["concentration"]), np.array(given["scale_matrix"], float).reshape(2, 2)
        is_valid = df > 1 and scale[0, 1] == scale[1, 0] and np.linalg.eigvalsh(scale).min() > 0
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if prior.name != "InverseWishart" or not is_valid:
        raise InputError(
            f"The prior on covariance, {prior}, must be InverseWishart(df, V), with df above 1 and a positive "
            'definite 2 by 2 scale matrix V. Write it as "InverseWishart(3, [[1, 0], [0, 1]])".'
        )
    slope = float(scale[0, 1] / scale[0, 0])
    return InverseWishart(
        name="covariance",
        reports={"process_sd": Quantity(RATES), "correlation": Quantity()},
        priors={"covariance": str(prior)},
        shapes=((df - 1) / 2, df / 2),
        scales=(float(scale[0, 0]) / 2, float(scale[1, 1] - slope * scale[0, 1]) / 2),
        mean_slope=slope,
    )
