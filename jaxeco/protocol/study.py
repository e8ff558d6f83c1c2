"""The protocol of a family's mathematics: a model bound to one survey design, as pure functions of fixed shape."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxeco.errors import InputError, listing
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Block
from jaxeco.terms.derived import Expressions, with_derived
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, Node, changed, host, static


class Study(Node):
    """A subclass's fields are its predictors, its other blocks of parameters, and the arrays of its design.

    It must give `log_likelihood` and `simulate`; the rest is optional. Throughout,

    params    holds each block's values by name, as the summary reports them;
    observed  holds the response, from a file or from `simulate`, whose arrays may have more rows than a file's;
    data      is `observed` with what `reduce` adds.

    Counts are floats. Nothing in the fields, other than those marked `host`, may depend on the response.
    """

    observed: Arrays = host()
    reports: dict[str, Quantity] = host(default_factory=dict)
    """The labels of all that `derived`, `latents` and `tallies` return, other than a block's own values."""
    code: str = static(default="")
    """A digest of what a user's own code computes, which `Family.bind` sets. It is empty in built-in families."""
    expressions: Expressions = static(default=())
    """The table [derived], which `Family.bind` sets."""

    target_accept: ClassVar[float] = 0.85
    """The acceptance rate that NUTS first aims at."""
    thin: ClassVar[int] = 1
    """The transitions to a kept draw at first, for a sampler that is known to mix slowly."""
    unit_draws: ClassVar[int | None] = None
    """Where the latents of units are dear: they are not stored, and their means take this many draws a chain."""

    # The parts of every family

    def reduce(self, observed: Arrays) -> Arrays:
        """Sufficient statistics, computed once a data set."""
        return {}

    def log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """With the latents summed out, up to a constant."""
        raise NotImplementedError

    def simulate(self, key: Array, params: Arrays) -> tuple[Arrays, Arrays]:
        """The observed data and the true latents, from the generative story and never from the likelihood."""
        raise NotImplementedError

    def latents(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """A draw of the latents, given the parameters and the data."""
        return {}

    def derived(self, params: Arrays) -> Arrays:
        """Functions of the parameters alone, without any population size."""
        return {}

    # For checks and comparisons

    def pointwise(self, params: Arrays, data: Arrays) -> tuple[Array, Array] | None:
        """The log-probability of each unit's data, and how many units each entry stands for, which may be none.

        Where unseen animals are summed out, it is the probability given that the animal was seen.
        """
        return None

    def beside_units(self, params: Arrays, data: Arrays) -> Array:
        """What the data tell that `pointwise` conditions on, such as the expected number seen."""
        return jnp.zeros(0)

    @property
    def pointwise_of(self) -> list[str] | None:
        """The covariates whose density `pointwise` holds. Only fits that agree in them can be compared."""
        return None

    @property
    def response(self) -> Arrays:
        """The entries of `observed` that no formula shapes. Fits of one family must agree in them to be compared."""
        return self.observed

    @property
    def explained(self) -> Arrays | None:
        """What the likelihood gives a probability, beyond the survey's response. Only models that agree in it can be
        weighed by their marginal likelihoods, and one with None cannot be weighed at all."""
        return None

    def log_constant(self, data: Arrays) -> Array:
        """What `log_likelihood` leaves out and other models of the same data do not, for averaging over them."""
        raise NotImplementedError

    def tallies(self, data: Arrays) -> Arrays:
        """Tables of counts in which a poor fit would show."""
        return {}

    def refuse_impossible(self, source: str) -> None:
        """Refuse real data that the priors rule out. Simulated data are never put to this."""

    def moment_limits(self) -> Mapping[str, float | np.ndarray]:
        """For each quantity with an improper prior on a size behind it: its posterior has the moments below this
        order. So there is no posterior at 0 or less, no mean at 1, and no sd at 2. It runs on the host."""
        return {}

    def cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """The family's own warnings, as (code, message), from draws whose first axes are chain and draw."""
        return []

    # For maximum likelihood

    def estimates(self, params: Arrays, data: Arrays) -> dict[str, tuple[Array, Array]]:
        """A latent's estimate, and its variance were the parameters known."""
        return {}

    def for_maximum(self) -> Self:
        """The study whose `log_likelihood` is maximised, or a refusal that says why there is none, and what to use.

        Summing a population size out under 1/N leaves the likelihood given the number seen.
        """
        if self.has_gibbs or self.gibbs_blocks:
            raise InputError(
                "This model has no maximum likelihood fit: its latents are sampled, since they cannot be summed out. "
                "Fit its posterior, by leaving the method out."
            )
        if pooled := [block.name for block in self.blocks if block.pooled]:
            raise InputError(
                f"This model has no maximum likelihood fit: its random effects ({listing(pooled, 4)}) are not "
                "integrated out. Fit its posterior, by leaving the method out, or make them ordinary terms."
            )
        return changed(self, PopulationSize, lambda size: size.replace(kind="Reciprocal"))

    def full_log_likelihood(self, params: Arrays, data: Arrays) -> Array:
        """What AIC is made of, with the constants of MARK and unmarked, and without multinomial coefficients."""
        if (units := self.pointwise(params, data)) is None:
            return self.log_likelihood(params, data)
        return jnp.sum(jnp.where(units[1] > 0, units[0] * units[1], 0))

    def sample_size(self, params: Arrays, data: Arrays) -> Array:
        """The n of AICc, which no formula may change. It is NaN where there are no units to count."""
        units = self.pointwise(params, data)
        return jnp.full((), jnp.nan) if units is None else jnp.sum(jnp.broadcast_arrays(*units)[1])

    @property
    def uncounted_blocks(self) -> tuple[str, ...]:
        """The blocks that `full_log_likelihood` leaves out, and that AIC therefore does not count."""
        return ()

    @property
    def uncounted_parameters(self) -> int:
        """The number of free coordinates that AIC leaves out besides those."""
        return 0

    def number_seen(self, data: Arrays) -> Arrays:
        """For counts in `estimates`, what their intervals stay above. By default, the least that an estimate can be."""
        return {}

    def design_errors(self, estimates: Arrays, variances: Arrays) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """On the host: a variance, with its degrees of freedom, for what the survey's design tells better than the
        model does. The arguments hold every quantity, and those of `estimates` whose names start with an underscore."""
        return {}

    def stands_for(self, simpler: Self) -> bool:
        """Whether this study gives all that `simpler` does wherever their predictors agree. They differ in formulas
        alone. The candidates of a model set then share the programs of one study that has all their terms."""
        return False

    def maximum_cautions(self, estimates: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """As `cautions`, at the maximum."""
        found = self.cautions({name: values[None, None] for name, values in estimates.items()})
        return [(code, message) for code, message in found if not code.startswith("prior")]

    # For families whose latents cannot be summed out

    @property
    def gibbs_blocks(self) -> tuple[str, ...]:
        """The blocks that `sweep` draws, which NUTS leaves alone."""
        return ()

    def first_hidden(self, key: Array, data: Arrays) -> Arrays:
        """The start of the state that `sweep` updates. It joins `params`; names with an underscore are not stored."""
        return {}

    def sweep(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """The hidden state after one Gibbs sweep, which runs before each transition of NUTS."""
        return {}

    # The sampler's coordinates, for a family whose posterior needs better ones than its blocks give

    @property
    def size(self) -> int:
        return sum(block.size for block in self.free_blocks)

    def first_position(self, key: Array, data: Arrays) -> Array:
        return jax.random.uniform(key, (self.size,), minval=-1.5, maxval=1.5)

    def constrain(self, position: Array, hidden: Arrays, data: Arrays) -> tuple[Arrays, Array]:
        """The parameters at a position, and its log prior density."""
        params, log_prior, start = dict(hidden), jnp.zeros(()), 0
        for block in self.free_blocks:
            values, log_density = block.constrain(position[start : start + block.size], params)
            params, log_prior, start = params | values, log_prior + log_density, start + block.size
        return params, log_prior

    def draw_prior(self, key: Array, truth: Arrays) -> Arrays:
        """Parameters from the prior, but for the entries of `truth` that are not NaN."""
        params: Arrays = {}
        for index, block in enumerate(self.blocks):
            for name, value in block.draw(jax.random.fold_in(key, index), params).items():
                params[name] = jnp.where(jnp.isnan(truth[name]), value, truth[name]) if name in truth else value
        return params

    def ready_to_simulate(self, truth: Mapping[str, np.ndarray]) -> Self:
        """The study with room for as many animals as can be drawn. It is for compiled code, and has no labels."""
        return self.with_sizes(lambda size: size.with_room_for(truth.get(size.name)))

    def ready_to_replicate(self, draws: Mapping[str, np.ndarray]) -> Self:
        """As `ready_to_simulate`, with room for each of these draws of the parameters, along their first axis."""
        return self.ready_to_simulate({name: values.max(0) for name, values in draws.items()})

    # What follows from the above

    @property
    def blocks(self) -> list[Block]:
        return list({block.name: block for block in parts_of(self, Block)}.values())

    @property
    def has_gibbs(self) -> bool:
        return type(self).sweep is not Study.sweep

    @property
    def free_blocks(self) -> list[Block]:
        return [block for block in self.blocks if block.name not in self.gibbs_blocks]

    @property
    def predictors(self) -> dict[str, Predictor]:
        return {predictor.name: predictor for predictor in parts_of(self, Predictor)}

    @property
    def parameters(self) -> dict[str, Quantity]:
        return {name: quantity for block in self.blocks for name, quantity in block.reports.items()}

    def quantities(self, role: str = "summary") -> dict[str, Quantity]:
        return {name: quantity for name, quantity in (self.parameters | self.reports).items() if quantity.role == role}

    @property
    def priors(self) -> dict[str, str]:
        return {name: text for block in self.blocks for name, text in block.priors.items()}

    @property
    def fixed_rows(self) -> dict[str, float]:
        """The rows of the summary that [fixed] gave, with their values."""
        return {
            row: value
            for block in self.blocks
            for name, values in block.fixed_values().items()
            for row, value in zip(block.reports[name].rows(name), values.ravel().tolist(), strict=True)
            if not math.isnan(value)
        }

    def term_cautions(self, draws: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """As `cautions`, for the terms of its formulas."""
        return [caution for block in self.blocks for caution in block.cautions(draws)]

    def with_sizes(self, change: Callable[[PopulationSize], PopulationSize]) -> Self:
        def is_size(part: object) -> bool:
            return isinstance(part, PopulationSize)

        return jax.tree.map(lambda part: change(part) if is_size(part) else part, self, is_leaf=is_size)

    def prepare(self, observed: Arrays) -> Arrays:
        observed = jax.tree.map(jnp.asarray, observed)
        return observed | self.reduce(observed)

    def report(self, key: Array, params: Arrays, data: Arrays) -> Arrays:
        """Everything that one draw says: parameters, what follows from them, and latents."""
        return self.with_derived(params | self.derived(params) | self.latents(key, params, data))

    def with_derived(self, values: Arrays) -> Arrays:
        """One draw's values, and those quantities of [derived] for which they hold all that is needed."""
        return with_derived(self.expressions, values)

    def numpyro_model(self) -> Callable[..., Any]:
        def model(latents: bool = False) -> None:
            """With `latents=True`, as under `Predictive`, it also draws what the likelihood sums out."""
            data = self.prepare(self.observed)
            params: Arrays = {}
            for block in self.blocks:
                params |= block.as_numpyro(params)
            numpyro.factor("log_likelihood", self.log_likelihood(params, data))
            extra = self.derived(params)
            if latents:
                extra = extra | self.latents(jnp.asarray(numpyro.prng_key()), params, data)
            every = self.with_derived(params | extra)
            for name, value in (extra | {name: every[name] for name in every if name not in params}).items():
                numpyro.deterministic(name, value)

        return model


def exhaustive_summary(study: Study, params: Arrays, data: Arrays) -> Array | None:
    """All that the data tell, as one vector. Parameters that leave it as it is cannot be told apart."""
    units = study.pointwise(params, data)
    return None if units is None else jnp.append(jnp.where(units[1] > 0, units[0], 0), study.beside_units(params, data))
