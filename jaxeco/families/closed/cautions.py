"""The warning that N rests on choices that the data do not settle."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.sums.heterogeneity import KINDS, Alike, Beta, OnTheLogit
from jaxeco.terms.blocks import Parameter

SHIFTS = (0.5, 2.0)
FEWEST_EFFECTIVE_DRAWS = 50
LARGEST_MOVE = 0.1
"""Of the interquartile range of N, by which its median may move before the user is told."""
LARGEST_UNSEEN_SHARE = 0.05
LONGEST_TAIL = 5
"""The 97.5% point of N over its median. M0 passes it with one recapture or none, where N has no finite variance."""


def tail_cautions(total: np.ndarray) -> list[tuple[str, str]]:
    median, upper = np.quantile(total, [0.5, 0.975], method="inverted_cdf")
    if upper <= LONGEST_TAIL * max(median, 1):
        return []
    message = (
        f"The data hardly limit N from above: its median is {median:,.0f} and its 97.5% point {upper:,.0f}. That tail "
        "comes from the priors, and the mean and sd of N may not exist. Report the median and the interval, and see "
        "`jaxeco sensitivity`."
    )
    return [("prior_sensitive", message)]


def sensitivity_cautions(mixing: Alike, draws: Mapping[str, np.ndarray], seen: float) -> list[tuple[str, str]]:
    """Under heterogeneity N rests on the prior, and on a shape that no data can check (Link 2003)."""
    total = draws.get("N_total", draws["N"]).ravel()
    if not isinstance(mixing, Beta | OnTheLogit):
        return tail_cautions(total)
    low, median, high = np.quantile(total, [0.25, 0.5, 0.75], method="inverted_cdf")
    name, moved = mixing.spread.name, {}
    for shift, weights in zip(SHIFTS, _shifted_weights(mixing.spread, draws[name]), strict=True):
        if weights.sum() ** 2 > FEWEST_EFFECTIVE_DRAWS * (weights**2).sum():
            moved[shift] = np.quantile(total, [0.5, 0.975], weights=weights, method="inverted_cdf")
    findings = [message for _, message in tail_cautions(total)]
    if any(abs(shifted - median) > max(LARGEST_MOVE * (high - low), 1) for shifted, _ in moved.values()):
        moves = " and ".join(f"{to[0]:,.0f} ({to[1]:,.0f}) at {shift:g} times its scale" for shift, to in moved.items())
        findings.append(
            f"N depends on the prior on {name}: its median (and 97.5% point) of {median:,.0f} "
            f"({np.quantile(total, 0.975):,.0f}) would be about {moves}."
        )
    findings += _unchecked(median, seen)
    advice = (
        f"Fit each heterogeneity ({', '.join(KINDS)}), vary the prior on {name} and the bound on N with "
        "`jaxeco sensitivity`, and report the range."
    )
    return [("prior_sensitive", " ".join([*findings, advice]))] if findings else []


def mixing_cautions(mixing: Alike, total: float, seen: float) -> list[tuple[str, str]]:
    """The part of that which holds with no prior."""
    findings = _unchecked(total, seen) if isinstance(mixing, Beta | OnTheLogit) else []
    advice = f"Fit each heterogeneity ({', '.join(KINDS)}), and report the range."
    return [("model_sensitive", f"{finding} {advice}") for finding in findings]


def _unchecked(total: float, seen: float) -> list[str]:
    if not total - seen > LARGEST_UNSEEN_SHARE * total:
        return []
    return [
        f"About {1 - seen / total:.0%} of the animals were never caught, by a mixing distribution that the data "
        "cannot check: another can fit as well and give a very different N."
    ]


def _shifted_weights(spread: Parameter, draws: np.ndarray) -> np.ndarray:
    """Importance weights [shift, draw] that stretch the prior on `spread` by each of SHIFTS."""
    priors = [prior for prior, count in spread.runs for _ in range(count)]
    values = draws.reshape(-1, len(priors)).astype(float) / np.reshape([1, *SHIFTS], (-1, 1, 1))

    def log_prior(values: Array) -> Array:
        if len(spread.runs) == 1:
            return priors[0].build().log_prob(values).reshape(*values.shape[:2], -1).sum(-1)
        return jnp.stack([prior.build().log_prob(values[..., at]) for at, prior in enumerate(priors)]).sum(0)

    lows, highs = np.repeat(spread.supports, [count for _, count in spread.runs], 0).T
    with jax.enable_x64(True):
        density = np.asarray(jax.jit(log_prior)(np.clip(values, lows, highs)))
    density = np.where(((values >= lows) & (values <= highs)).all(-1), density, -np.inf)
    return np.nan_to_num(np.exp(np.minimum(density[1:] - density[0], 300)))
