"""The priors that a user gave, handed out by name to the parameters that ask for them."""

import math
import re
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, transforms

from jaxeco.errors import InputError, choices
from jaxeco.terms.labels import Quantity, plain
from jaxeco.terms.priors.fixed import Fixed
from jaxeco.terms.priors.text import FIXED, Prior, as_prior

Range = tuple[float, float]
REAL: Range = (-math.inf, math.inf)
POSITIVE: Range = (0.0, math.inf)
PROBABILITY: Range = (0.0, 1.0)
_NO_DENSITY = re.compile("Delta|Hurdle|ZeroInflated|Censored|Masked|^Unit$")


class Priors:
    """Remembers what was asked for, so that a prior on something the model lacks is refused."""

    def __init__(self, given: Mapping[str, object], fixed: Mapping[str, object] | None = None) -> None:
        self.fixed = Fixed(fixed or {})
        self._given = {plain(key): (key, as_prior(value, key)) for key, value in given.items()}
        self._asked: dict[str, None] = {}

    def texts(self) -> dict[str, str]:
        return {written: str(prior) for written, prior in self._given.values()}

    def mentions(self, name: str) -> bool:
        """Whether there is a prior on `name`, or on an element of it."""
        return any(key.partition("[")[0] == plain(name) for key in self._given)

    def get(self, name: str, default: str | Prior | None = None) -> Prior | None:
        self._asked[name] = None
        if plain(name) in self._given:
            return self._given[plain(name)][1]
        return None if default is None else as_prior(default, name)

    def by_element(self, name: str, quantity: Quantity) -> list[Prior | None]:
        """The prior that was given for each element: its own, else that of the whole, else None."""
        whole = self.get(name)
        return [self.get(row, whole) for row in quantity.rows(name)]

    def or_fixed(
        self, name: str, quantity: Quantity, allowed: Range, known: np.ndarray | None = None
    ) -> list[Prior | None]:
        """As `by_element`, for a `Parameter`, with the values of [fixed] and any others that are `known` in front."""
        values = self.fixed.elements(name, quantity, allowed)
        values = values if known is None else np.where(np.isnan(known), values, known)
        pairs = zip(self.by_element(name, quantity), values.tolist(), strict=True)
        return [prior if math.isnan(value) else Prior(FIXED, (("value", value),)) for prior, value in pairs]

    @property
    def unused(self) -> list[str]:
        """The keys, as they were written, that nothing has asked for."""
        asked = {plain(name) for name in self._asked}
        return [written for key, (written, _) in self._given.items() if key not in asked]

    def refuse_unused(self) -> None:
        for written in self.unused:
            raise InputError(f"[priors] names {written}, which this model lacks. {choices(written, self._asked)}")


def checked(prior: Prior, key: str) -> Distribution:
    """The distribution, or a refusal if its arguments are out of range."""
    for name in filter(_NO_DENSITY.search, _names_in(prior)):
        raise InputError(
            f"{key} is continuous, and {name} puts weight on single values or is no density. Use one such as Normal or "
            "Uniform, or give a known value in [fixed]."
        )
    try:
        built = prior.build(validate=True)
        if prior.name in ("Uniform", "LogUniform") and not np.all(np.less(prior["low"], prior["high"])):
            raise ValueError("low must be below high")
    except Exception as error:  # NumPyro reports bad arguments with errors of many types.
        cause = str(error).rstrip(".") or "its arguments do not fit together"
        raise InputError(f"The prior on {key}, {prior}, is not valid: {cause}. Mend its arguments.") from None
    if not isinstance(built, Distribution) or built.is_discrete:
        raise InputError(f"{key} is continuous, and {prior} is no prior for it. Use one such as Normal or Uniform.")
    if doubt := _misjudged(built):
        raise InputError(f"The prior on {key}, {prior}, cannot be used: {doubt}.")
    return built


def _names_in(part: object) -> list[str]:
    if isinstance(part, Prior):
        return [part.name, *_names_in(tuple(value for _, value in part.arguments))]
    return [name for item in part for name in _names_in(item)] if isinstance(part, tuple) else []


def _misjudged(built: Distribution) -> str | None:
    """Why NumPyro's density, or its idea of the support, would be wrong for this distribution."""
    if type(built) is dist.FoldedDistribution and support_of(built.base_dist) != REAL:
        return "only a distribution on all the real numbers can be folded. Truncate it instead"
    if type(built) is dist.TransformedDistribution:
        if np.isnan(support_of(built)).any():
            return "a power needs a distribution of positive numbers"
        if built.shape() != built.base_dist.shape():
            return "its transform has more values than its distribution. Give that a list too"
        return _misjudged(built.base_dist)
    if isinstance(built, dist.MixtureSameFamily | dist.MixtureGeneral):
        parts = (
            built.component_distributions if isinstance(built, dist.MixtureGeneral) else [built.component_distribution]
        )
        ends = [getattr(part.support, end, 0.0) for part in parts for end in ("lower_bound", "upper_bound")]
        is_plain = all(
            type(part) is not dist.TransformedDistribution and not np.ndim(end) for part in parts for end in ends
        )
        if not is_plain or len({*map(support_of, parts)}) > 1:
            return "the parts of a mixture must all have one range, and no transform"
    return None


def support_of(built: Distribution) -> Range:
    if type(built) is dist.TransformedDistribution:
        ends = np.reshape(support_of(built.base_dist), (2, *(1,) * len(built.shape())))
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            for step in built.transforms:  # Each that a prior may name is monotone, but for a power below zero.
                is_undefined = isinstance(step, transforms.PowerTransform) and (ends < 0).any()
                ends = ends * np.nan if is_undefined else np.asarray(step(ends))
        return round(float(ends.min()), 14) + 0.0, round(float(ends.max()), 14)
    support = built.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.simplex:
        return PROBABILITY
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return float(np.min(low)), float(np.max(high))


def spell(name: str, quantity: Quantity, texts: Sequence[object]) -> dict[str, str]:
    """The priors of a parameter's free elements as keys of [priors]: one key where they all agree."""
    spelt = {text: str(text) for text in set(texts)}
    rows = zip(quantity.rows(name), map(spelt.__getitem__, texts), strict=True)
    free = {row: text for row, text in rows if not text.startswith(FIXED)}
    return {name: next(iter(free.values()))} if len(set(free.values())) == 1 else free
