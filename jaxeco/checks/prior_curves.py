"""Every prior of a study as one curve with a few numbers, so that a check can weigh them all with no compilation.

Up to a constant, and on the scale where a flat prior would leave the answer to the likelihood, each is

    a log(x) + b log(1 - x) - rate x - (df + 1) / 2 log(1 + u^2 / df),    u = (x or log(x) - centre) / scale

That scale is the logit for a probability, the logarithm for a rate or a size, and the value itself for a coefficient
and for a standard deviation that may be zero. A prior of another kind is replaced by the like of it.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from scipy.special import logit

from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Block, beta_shapes
from jaxeco.terms.formulas.coefficients import Coefficients
from jaxeco.terms.formulas.stacked import StackedBlock
from jaxeco.terms.labels import plain
from jaxeco.terms.node import Node, host
from jaxeco.terms.priors.given import PROBABILITY, support_of
from jaxeco.terms.priors.text import Prior, as_prior

AS_NORMAL = 1e9
DEGREES_OF_FREEDOM = {
    **dict.fromkeys(("Normal", "HalfNormal", "TruncatedNormal", "LogNormal"), AS_NORMAL),
    **dict.fromkeys(("Cauchy", "HalfCauchy", "TruncatedCauchy"), 1.0),
    **dict.fromkeys(("StudentT", "HalfStudentT")),
}
WITHOUT_PULL = ("Uniform", "LogUniform", "Reciprocal")
DRAWS_TO_MATCH = 4000


class Curve(NamedTuple):
    a: Any = 0.0
    b: Any = 0.0
    rate: Any = 0.0
    centre: Any = 0.0
    precision: Any = 0.0
    """1 / scale."""
    df: Any = AS_NORMAL
    of_log: Any = 0.0
    """1 where u is taken from log(x)."""


class Element(NamedTuple):
    """One row of the summary that has a prior."""

    name: str
    row: str
    prior: Prior


class PriorCurves(Node):
    """Arrays have a row for each element. A Centred intercept first gains `to_centre @ (means @ values)`."""

    curve: Curve
    place: np.ndarray  # Among the rows of the summary.
    least: np.ndarray
    is_default: np.ndarray
    means: np.ndarray  # [centred intercept, row]
    to_centre: np.ndarray  # [element, centred intercept]
    elements: list[Element] = host()
    intercepts: dict[str, int] = host()
    """For the row of each slope, the element that is its Centred intercept."""

    @classmethod
    def of(cls, study: Study, given: Collection[str]) -> Self:
        """`given` are the keys of the user's [priors]."""
        rows = [row for name, quantity in study.quantities().items() for row in quantity.rows(name)]
        place, given = {row: at for at, row in enumerate(rows)}, {*map(plain, given)}
        found = [each for block in study.blocks for each in _curves(block) if each[0].row in place]
        elements = [element for element, _ in found]
        index = {element.row: at for at, element in enumerate(elements)}
        centred = [means for block in study.blocks for means in _centres(block) if next(iter(means)) in index]
        means, to_centre = np.zeros((len(centred), len(rows))), np.zeros((len(found), len(centred)))
        for number, own in enumerate(centred):
            means[number, [place[row] for row in own]] = list(own.values())
            to_centre[index[next(iter(own))], number] = 1
        return cls(
            curve=Curve(*np.array([curve for _, curve in found], float).reshape(-1, len(Curve._fields)).T[..., None]),
            place=np.array([place[element.row] for element in elements], int),
            least=np.array([0.5 * study.parameters[element.name].whole for element in elements])[:, None],
            is_default=np.array([not {*map(plain, _keys(each.name, each.row))} & given for each in elements], float),
            means=means,
            to_centre=to_centre,
            elements=elements,
            intercepts={row: index[first] for first, *slopes in centred for row in slopes},
        )

    def stated(self, values: Any) -> Any:
        """What each prior is a prior on, [element, draw], from the draws of the summary's rows."""
        xp = values.__array_namespace__()
        return values[self.place] + self.to_centre @ (self.means @ xp.where(xp.isfinite(values), values, 0))

    def log_densities(self, values: Any) -> tuple[Any, Any]:
        """[element, draw]: the part that a uniform prior would have too, and the rest."""
        xp, x, curve = values.__array_namespace__(), self.stated(values), self.curve
        limits = xp.finfo(x.dtype)
        log_x, log_rest = xp.log(xp.maximum(x, self.least + limits.tiny)), xp.log(xp.maximum(1 - x, limits.eps))
        u = (xp.where(curve.of_log > 0, log_x, x) - curve.centre) * curve.precision
        uniform = xp.minimum(curve.a, 1) * log_x + xp.minimum(curve.b, 1) * log_rest
        whole = curve.a * log_x + curve.b * log_rest - curve.rate * x - (curve.df + 1) / 2 * xp.log1p(u**2 / curve.df)
        return uniform, whole - uniform


def _keys(name: str, row: str) -> tuple[str, ...]:
    """The keys of [priors] that can reach a row: its own, its species', and the whole array's."""
    return row, f"{row.partition(', ')[0]}]", name


def _curves(block: Block) -> Iterator[tuple[Element, Curve]]:
    for name, quantity in block.reports.items():
        by_text: dict[str, tuple[Prior, np.ndarray | None]] = {}
        for at, row in enumerate(quantity.rows(name)):
            if (text := next((block.priors[key] for key in _keys(name, row) if key in block.priors), None)) is None:
                continue
            if text not in by_text:
                by_text[text] = _read(text, name, block, quantity.shape)
            prior, numbers = by_text[text]
            if numbers is not None:
                yield Element(name, row, prior), Curve(*numbers[:, at])


def _read(text: str, name: str, block: Block, shape: tuple[int, ...]) -> tuple[Prior, np.ndarray | None]:
    try:
        prior = as_prior(text, name)
        curve = _of_size(block) if isinstance(block, PopulationSize) else _curve(prior)
        return prior, None if curve is None else np.array([np.broadcast_to(part, shape).ravel() for part in curve])
    except (ValueError, NotImplementedError):  # A user's own block may describe its prior in any words.
        return Prior("Flat"), None


def _of_size(size: PopulationSize) -> Curve:
    """A Poisson or negative binomial prior is all but the gamma with its mean and variance."""
    if size.kind not in ("Poisson", "NegativeBinomial2"):
        return Curve(a=float(size.kind != "Reciprocal"))
    rate = 1 / (1 + (size.kind != "Poisson") * size.first / size.second)
    return Curve(a=size.first * rate, rate=rate)


def _curve(prior: Prior) -> Curve | None:
    numbers = {"loc": 0.0, "scale": 1.0, "rate": 1.0} | dict(prior.arguments)
    if prior.name == "Centred":
        return _curve(prior["prior"])
    if shapes := beta_shapes(prior):
        return Curve(*shapes)
    if prior.name in WITHOUT_PULL:
        return Curve()
    if prior.name == "Beta":
        return Curve(numbers["concentration1"], numbers["concentration0"])
    if prior.name == "Dirichlet":
        return Curve(a=numbers["concentration"])
    if prior.name in ("Gamma", "Exponential"):
        return Curve(a=numbers.get("concentration", 0.0), rate=numbers["rate"])
    if prior.name in DEGREES_OF_FREEDOM:
        df, precision = DEGREES_OF_FREEDOM[prior.name] or numbers["df"], np.divide(1, numbers["scale"])
        return Curve(centre=numbers["loc"], precision=precision, df=df, of_log=prior.name == "LogNormal")
    return None if prior.name.startswith(("Bernoulli", "LKJ")) else _matched(prior)


def _matched(prior: Prior) -> Curve | None:
    """The beta, lognormal or normal curve with about the same quartiles."""
    built = prior.build()
    if built.is_discrete:
        return None
    support, draws = support_of(built), np.asarray(built.sample(jax.random.key(0), (DRAWS_TO_MATCH,)), float)
    with np.errstate(divide="ignore"):
        linked = logit(draws) if support == PROBABILITY else np.log(draws) if support[0] >= 0 else draws
    low, centre, high = np.quantile(linked, [0.25, 0.5, 0.75], axis=0)
    precision = 1.349 / (high - low)
    if support == PROBABILITY:
        return Curve(a=(1 + np.exp(centre)) * precision**2, b=(1 + np.exp(-centre)) * precision**2)
    return Curve(centre=centre, precision=precision, of_log=support[0] >= 0)


def _centres(block: Block) -> Iterator[dict[str, float]]:
    """For each Centred intercept: its row and those of its slopes, with their covariates' means."""
    if not isinstance(block, Coefficients | StackedBlock):
        return
    rows = iter(block.reports[block.name].rows(block.name))
    runs = zip(block.parts, block.places, strict=True) if isinstance(block, StackedBlock) else [(block, None)]
    for part, places in runs:
        shape = (places[0].members if places else 1, part.reports[part.name].size)
        is_centred = isinstance(part, Coefficients) and part.centred
        for means in np.broadcast_to(part.stated_means if isinstance(part, Coefficients) else 0, shape):
            own = {row: mean for mean, row in zip(means, rows, strict=False)}
            yield from [own] * is_centred
