"""Has a prior moved a reported answer? Found from the draws already made, by scaling the priors.

Raise the priors to a power, on the scale where a flat one says nothing. The rate at which the posterior mean of q then
moves is Cov(q, log prior) (Kallioinen and others 2024, Statistics and Computing 34:57). With q as normal scores, that
is its distance from where the likelihood alone would put it, in posterior standard deviations, to first order.

- The covariance is a sum over the priors, so the check sees those that add up, and can name them.
- One uniform prior moves nothing: its posterior is the likelihood. So the largest such term is left out.
- A prior that gives a share w of the precision has moved q 1 / (1 - w) times as far as the first order says. That is
  allowed for, up to a point, in default priors. A user's own are meant to inform, and count only where they conflict.
- Many priors can each move their own value a little, all one way. So the average of a long array is an answer too.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxeco.checks.alternatives import spread_by
from jaxeco.checks.prior_curves import Element, PriorCurves
from jaxeco.errors import Caution, listing
from jaxeco.inference.convergence import normal_scores
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import beta_shapes
from jaxeco.terms.node import Arrays, Node, host
from jaxeco.terms.priors.given import support_of
from jaxeco.terms.priors.text import Prior, as_prior

LARGEST_SHIFT = 0.9
"""In posterior standard deviations. A bias of this size lowers the coverage of a 95% interval to 85%."""
LARGEST_SHARE = 0.4
BATCHES = 16
FEWEST_DRAWS, MOST_DRAWS = 128, 4000
VALUES_AT_A_TIME = 4_000_000
BLAMED_SHARE, SKEWED_SHARE = 0.8, 0.5
MOST_NAMED = 3
FEWEST_AVERAGED, LARGEST_OF_AN_AVERAGE = 8, 1.7
"""An average is known more closely than anything that is reported, so it may move further before those do."""


class Shifts(NamedTuple):
    """For each row of the summary, in its posterior standard deviations."""

    size: Any
    least: Any
    """The size, less what Monte Carlo error may have added."""
    direction: Any
    parts: Any  # [row, element]: each prior's pull in that direction.


class PriorPull(Node):
    """It works alike on NumPy arrays after a fit, and on JAX's within an experiment."""

    curves: PriorCurves
    is_answer: np.ndarray  # [row]
    arrays: np.ndarray  # [averaged array, row]
    averaged: list[str] = host()

    @classmethod
    def of(cls, study: Study, given: Collection[str]) -> Self:
        """Random effects are no answers here: their prior is part of the model, and is meant to move them."""
        effects = {name for block in study.blocks if block.pooled and not block.priors for name in block.reports}
        is_answer = [name not in effects for name, each in study.quantities().items() for _ in range(each.size)]
        curves = PriorCurves.of(study, given)
        names = np.array([each.name for each in curves.elements])
        is_free = (curves.is_default > 0) & (curves.curve.b[:, 0] > 0)
        averaged = [name for name, count in Counter(names[is_free].tolist()).items() if count >= FEWEST_AVERAGED]
        arrays = np.zeros((len(averaged), len(is_answer)))
        for own, name in zip(arrays, averaged, strict=True):
            own[curves.place[is_free & (names == name)]] = 1
        return cls(curves=curves, is_answer=np.array(is_answer, bool), arrays=arrays, averaged=averaged)

    def __call__(self, values: Any, scores: Any) -> Arrays:
        """The record of one data set of an experiment, from its draws [row, draw] and their normal scores."""
        xp = scores.__array_namespace__()
        answers = xp.vstack([xp.where(self.is_answer[:, None], scores, 0), self.arrays @ xp.nan_to_num(scores)])
        least = self.shifts(self.curves.log_densities(values[:, : scores.shape[1]]), answers).least
        weights = np.repeat([1, LARGEST_SHIFT / LARGEST_OF_AN_AVERAGE], [len(scores), len(self.arrays)])
        return {"prior_shift": (xp.nan_to_num(least) * weights).max(initial=0)}

    def shifts(self, log_densities: tuple[Any, Any], scores: Any) -> Shifts:
        xp, count = scores.__array_namespace__(), scores.shape[1]
        uniform, rest = (each - each.mean(1, keepdims=True) for each in log_densities)
        scores = scores - scores.mean(1, keepdims=True)
        scores = scores / xp.maximum(scores.std(1, keepdims=True), 1e-6)
        of_uniform, of_rest = scores @ uniform.T / count, scores @ rest.T / count
        direction = xp.sign((of_uniform + of_rest).sum(1, keepdims=True))
        parts = direction * (of_uniform + of_rest)
        pull = parts.sum(1) - (direction * of_uniform).max(1, initial=0)
        share = xp.clip(-(scores**2) @ (self.curves.is_default @ rest) / count, 0, LARGEST_SHARE)
        # Normal scores have no error in their own spread, so only what they leave unexplained adds any.
        unexplained = (uniform + rest).sum(0) - direction * parts.sum(1, keepdims=True) * scores
        products = (scores * unexplained)[:, : count - count % BATCHES]
        error = products.reshape(len(scores), BATCHES, -1).mean(2).std(1, ddof=1) / math.sqrt(BATCHES)
        # The largest of many errors is this many times one of them.
        allowance = math.sqrt(2 * math.log(2 * len(self.is_answer))) * error
        return Shifts(pull / (1 - share), (pull - allowance) / (1 - share), direction[:, 0], parts)


def prior_cautions(study: Study, draws: Mapping[str, np.ndarray], given: Collection[str]) -> list[Caution]:
    """`draws` have the axes chain, draw and their own, and `given` are the keys of the user's [priors]."""
    pull, quantities = PriorPull.of(study, given), study.quantities()
    count = math.prod(next(iter(draws.values())).shape[:2])
    if count < FEWEST_DRAWS or not pull.curves.elements:
        return []
    step = math.ceil(count / np.clip(VALUES_AT_A_TIME // len(pull.is_answer), MOST_DRAWS // 4, MOST_DRAWS))
    values = np.concatenate([draws[name].reshape(count, -1)[::step].T for name in quantities], dtype=float)
    rows = [row for name, quantity in quantities.items() for row in quantity.rows(name)]
    answers, moved = np.flatnonzero(pull.is_answer & np.isfinite(values).all(1)), {}
    with np.errstate(all="ignore"):
        log_densities = pull.curves.log_densities(values)
        size = max(VALUES_AT_A_TIME // max(log_densities[0].shape), 1)
        for some in (answers[start : start + size] for start in range(0, len(answers), size)):
            shifts = pull.shifts(log_densities, normal_scores(values[some, None])[:, 0])
            for at in np.flatnonzero(shifts.least > LARGEST_SHIFT):
                moved[rows[some[at]]] = Shifts(*(each[at] for each in shifts))
        for name, own in zip(pull.averaged, pull.arrays > 0, strict=True):
            shifts = pull.shifts(log_densities, normal_scores(values[own, None]).sum(0))
            if shifts.least[0] > LARGEST_OF_AN_AVERAGE and not any(row.startswith(f"{name}[") for row in moved):
                moved[f"the average of {name}"] = Shifts(*(each[0] for each in shifts))
    if not moved:
        return []
    moved = dict(sorted(moved.items(), key=lambda item: -item[1].size))
    return [Caution("prior_pull", _message(study, moved, pull.curves, values))]


def _message(study: Study, moved: Mapping[str, Shifts], curves: PriorCurves, values: np.ndarray) -> str:
    causes, lines = [], []
    for name, (blamed, widened) in _mends(moved, curves, values).items():
        if len(blamed) > MOST_NAMED or any(each.prior.name == "Dirichlet" for each in blamed):
            texts, axes = listing(dict.fromkeys(str(each.prior) for each in blamed), 2), study.parameters[name].axes
            causes.append(f"the priors on {name}, {texts}, one for each {' and '.join(axes)}, which add up")
            lines.append(f'{name} = "{_for_all(list(widened.values()))}"')
        else:
            causes += [f"the prior on {each.row}, {each.prior}" for each in blamed]
            lines += [f'{_key(row)} = "{prior}"' for row, prior in widened.items()]
    moves = [
        f"{row} is too {'high' if shift.direction > 0 else 'low'} by {shift.size:.1f}"
        for row, shift in list(moved.items())[:MOST_NAMED]
    ]
    others = f" Also moved: {listing(list(moved)[MOST_NAMED:], 6)}." * (len(moved) > MOST_NAMED)
    return (
        f"A prior has moved the answer. Against what the data alone say, "
        f"{', '.join(moves)} posterior standard deviations or more.{others} The cause is {'; and '.join(causes)}. "
        f"Unless that is knowledge that you can defend, fit again with "
        f"{'this line' if len(lines) == 1 else 'these lines'} under [priors]: {' ; '.join(lines)}"
    )


def _mends(
    moved: Mapping[str, Shifts], curves: PriorCurves, values: np.ndarray
) -> dict[str, tuple[list[Element], dict[str, Prior]]]:
    """By parameter: the elements whose priors did most of the moving, and wider priors by row."""
    shares = curves.stated(values).var(1) * (curves.curve.precision * (1 - curves.curve.of_log))[:, 0] ** 2
    blamed: dict[int, None] = {}
    for shift in moved.values():
        order = np.argsort(-shift.parts)
        totals = np.cumsum(np.maximum(shift.parts[order], 0))
        blamed |= dict.fromkeys(order[: 1 + np.searchsorted(totals, BLAMED_SHARE * totals[-1])].tolist())
    largest = next(iter(moved.values())).size
    factors: dict[int, int] = {}
    for at in blamed:
        # A slope that is nearly as uncertain as its prior, and yet pulls away, has a skewed covariate. Its peak may be
        # hundreds of times further out, and takes the intercept at the covariate's mean with it.
        if shares[at] > SKEWED_SHARE and (intercept := curves.intercepts.get(curves.elements[at].row)) is not None:
            factors |= {at: 1000, intercept: 100}
    mends: dict[str, tuple[list[Element], dict[str, Prior]]] = {}
    for at in blamed | factors:
        element = curves.elements[at]
        named, widened = mends.setdefault(element.name, ([], {}))
        named += [element] * (at in blamed)
        widened[element.row] = _widened(element.prior, largest, factors.get(at, 5))
    return mends


def _key(row: str) -> str:
    return row if row.isidentifier() and row.isascii() else '"' + row.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _widened(prior: Prior, shift: float, factor: float) -> Prior:
    """The prior at `factor` times its scale, or with shapes small enough to leave a shift of a quarter."""
    bare = prior["prior"] if prior.name == "Centred" else prior
    if bare.name.startswith(("Poisson", "NegativeBinomial", "GammaPoisson", "Flat", "DiscreteUniform")):
        return Prior("Reciprocal")
    if beta_shapes(bare) or bare.name in ("Beta", "Dirichlet", "Gamma"):
        factor = 1 / float(f"{np.clip(0.25 / shift, 0.02, 0.2):.1g}")
    if (wider := spread_by(prior, factor, least_shape=0, digits=2)) != prior:
        return wider
    low, high = support_of(bare.build())
    kind = "Beta(0.2, 0.2)" if (low, high) == (0, 1) else "LogNormal(0, 10)" if low >= 0 else "Normal(0, 50)"
    return as_prior(kind, "")


def _for_all(priors: list[Prior]) -> Prior:
    """One prior for a whole array: the widest, and not Centred, which is for an intercept alone."""
    bare = [prior["prior"] if prior.name == "Centred" else prior for prior in priors]
    return max(bare, key=lambda prior: np.max(dict(prior.arguments).get("scale", 0)))
