"""A posterior that does not exist is refused, and a mean or sd that does not exist is left blank."""

from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType

import numpy as np

from jaxeco.errors import Caution, InputError, listing
from jaxeco.protocol.study import Study
from jaxeco.terms.derived import needs

ORDERS = {"mean": 1, "sd": 2}
LONG_TAIL_ORDER = 1.6
"""An sd needs more than 2. The margin is for the error of an estimate from a few hundred draws."""
LEAST_IN_A_TAIL = 50

Draws = Mapping[str, np.ndarray]


def _limits(study: Study) -> dict[str, float]:
    quantities = study.quantities()
    return {
        row: limit
        for name, limits in study.moment_limits().items()
        if name in quantities
        for row, limit in zip(
            quantities[name].rows(name), np.broadcast_to(np.ravel(limits), quantities[name].size), strict=True
        )
    }


def is_improper(study: Study) -> bool:
    return any(limit <= 0 for limit in _limits(study).values())


def has_unbounded_count(study: Study) -> bool:
    """Whether other data could leave a count without a mean."""
    counts = {name for name, quantity in study.quantities().items() if quantity.whole}
    return any(np.isfinite(limits).any() for name, limits in study.moment_limits().items() if name in counts)


def refuse_improper(study: Study, source: str) -> None:
    if not (rows := [row for row, limit in _limits(study).items() if limit <= 0]):
        return
    name = next((row.partition("[")[0] for row in rows if row.partition("[")[0] in study.parameters), None)
    if name is None:
        raise InputError(
            f"{source}: the posterior of {listing(rows, 4)} is improper. Give detection a prior that vanishes at zero."
        )
    prior = next(text for key, text in study.priors.items() if key.partition("[")[0] == name)
    raise InputError(
        f"{source}: under the prior {prior} on {name}, this model's posterior is improper: ever larger populations, "
        "ever harder to detect, fit these data well enough that it has no total, and any number from it would be "
        f'false. Give {name} a bound that you can defend, as in {name} = "DiscreteUniform(0, 5000)" under [priors].'
    )


def missing_moments(study: Study, draws: Draws = MappingProxyType({})) -> dict[str, list[str]]:
    """The rows of the summary that have no mean, and those that have no sd, as run.json records them."""
    limits = _limits(study)
    for name, step in study.expressions:
        used = {row: own for row, own in _by_row(study, draws, needs(step)) if limits.get(row, np.inf) < np.inf}
        for row, values in _by_row(study, draws, [name]):
            powers = {source: _power(values, own) for source, own in used.items()}
            limits[row] = min((limits[source] / each for source, each in powers.items() if each > 0), default=np.inf)
    lacking = {column: [row for row in limits if limits[row] <= order] for column, order in ORDERS.items()}
    return {column: rows for column, rows in lacking.items() if rows}


def tail_cautions(study: Study, draws: Draws, known: Collection[str]) -> list[Caution]:
    """For counts whose tail no theory here foresees. `known` are the rows that are already left without an sd."""
    counts = [name for name, quantity in study.quantities().items() if quantity.whole]
    rows = [row for row, values in _by_row(study, draws, counts) if row not in known and _is_long_tailed(values)]
    message = (
        f"The posterior of {listing(rows, 4)} has so long a tail that its mean and sd rest on a few draws, and may not "
        "exist. The data set almost no upper limit. Report the median and the interval, and try a prior with a bound."
    )
    return [Caution("long_tail", message)] if rows else []


def _by_row(study: Study, draws: Draws, names: Collection[str]) -> Iterator[tuple[str, np.ndarray]]:
    quantities = study.quantities()
    for name in (name for name in draws if name in names):
        yield from zip(quantities[name].rows(name), draws[name].reshape(-1, quantities[name].size).T, strict=True)


def _power(values: np.ndarray, source: np.ndarray) -> float:
    """The power of `source` at which `values` grow far out. It is rounded, so that a logarithm counts as none."""
    top = np.argsort(source)[-max(len(source) // 10, 2) :]
    with np.errstate(all="ignore"):
        x, y = (np.log(np.abs(each[top], dtype=float)) for each in (source, values))
        slope = np.cov(x, y)[0, 1] / np.var(x, ddof=1)
    return round(2 * slope) / 2 if np.isfinite(slope) else 0.0


def _is_long_tailed(values: np.ndarray) -> bool:
    """By Hill's (1975) estimate of the order below which moments exist."""
    if (count := len(values) // 20) < LEAST_IN_A_TAIL or not values.max() > LEAST_IN_A_TAIL:
        return False
    least, *top = np.sort(values)[-count - 1 :].astype(float)
    return bool(least >= LEAST_IN_A_TAIL and np.log(np.divide(top, least)).mean() > 1 / LONG_TAIL_ORDER)
