"""Coordinates in which NUTS can move through the populations of the harvest model. They change its speed alone.

Run forwards, a population under fixed removals explodes or dies out at the least change. Run backwards it is stable
and never falls below the removals: the animals left after one year are the next year's, divided by their growth. So a
site's path is set by its `end` (the log of the number left after the last year), its growth, and a standard deviate
for each year's Poisson noise.

The catches tie the end and the site's effect on growth closely to the catch rate. A few Gauss-Newton steps on the
noiseless path find where they lie and how widely, and the coordinates are the standardised departures from there.

A bound on the first population is a wall for these coordinates, as steep as the Poisson noise is small. So they are
bent to slow down where they would meet it.

Arrays are [year, site]. Every map here is one-to-one, and its Jacobian is counted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.terms.links import log_probabilities, sigmoid, softplus

NEWTON_STEPS = 2
LONGEST_STEP = 2.0
LARGEST_FUSED_SUM = 4095

Bounds = tuple[Array, Array] | None
END_WEIGHT, START_WEIGHT = 0.25, 1.0
"""The precisions of rough guesses at the end and the start, which place a site that has few catches."""


class Evidence(NamedTuple):
    """What is known of the paths, given the catch rate and the growth that the sites share."""

    removed: Array
    log_growth: Array
    log_index: Array  # the log of the abundance that a catch suggests, after a row with a guess at the start
    weight: Array  # its precision: about the catch, and 0 in a gap
    end_guess: Array
    catches_so_far: Array


class Path(NamedTuple):
    initial: Array
    abundance: Array
    effect: Array
    log_density: Array
    """Of the years' growth and the sites' effects, with the Jacobian. It lacks the prior on `initial`."""


def trace_path(evidence: Evidence, free: Array, bounds: Bounds, effect: tuple[Array, Array, Array] | None) -> Path:
    """`free` has a row for each year and one for the end. `effect` holds coordinates, their sd and their ceiling."""
    end, shift, log_density = evidence.end_guess, jnp.zeros_like(evidence.end_guess), jnp.zeros(())
    if effect is None:
        end = _repeat(lambda end: _moved_end(_fit(evidence, end, shift), end), end)
    else:
        end, shift, log_density = _place_effect(evidence, bounds, *effect)
    fit = _fit(evidence, end, shift)
    end, log_slope = _place_end(fit, _moved_end(fit, end), free[-1], bounds)
    # A last count of k stands for the real numbers within half an animal of it.
    last = evidence.removed[-1] + jnp.exp(end) - 0.5 * (evidence.removed[-1] > 0)
    initial, abundance, log_growing = _walk_back(evidence.removed, evidence.log_growth + shift, last, free[:-1], bounds)
    return Path(initial, abundance, shift, log_density + jnp.sum(log_slope + end) + log_growing)


def _walk_back(
    removed: Array, log_growth: Array, last: Array, noise: Array, bounds: Bounds
) -> tuple[Array, Array, Array]:
    """Given N, the Poisson mean that led to it is Gamma(N + 1), whose log has an sd of about (N + 1)^(-1/2)."""

    def year_before(abundance: Array, year: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        removed_before, log_rate, deviate = year
        departure = deviate * jax.lax.rsqrt(abundance + 1)
        return removed_before + (abundance + 1) * jnp.exp(departure - log_rate), (abundance, departure)

    first, walked = jax.lax.scan(year_before, last, (removed[:-1], log_growth[1:], noise[1:]), reverse=True)
    later, departures = walked
    width, level = jax.lax.rsqrt(first + 1), jnp.log(first + 1) - log_growth[0]
    log_initial, log_slope = level + width * noise[0], jnp.zeros(())
    if bounds is not None:
        log_initial, log_slope = _within(log_initial, jnp.log(bounds[0]), jnp.log(bounds[1]), width)
    abundance = jnp.concatenate([first[None], later])
    departures = jnp.concatenate([(log_initial - level)[None], departures])
    # The Poisson mass by Stirling's series, times the Jacobian, in a form that keeps its digits for large counts.
    shape = abundance + 1
    remainder = (shape**2 + 53 / 210) / (12 * shape * (shape**2 + 2 / 7))
    log_density = shape * (departures - jnp.expm1(departures)) - remainder - log_growth
    return jnp.exp(log_initial), abundance, jnp.sum(log_density) + jnp.sum(log_slope)


class _Fit(NamedTuple):
    """Slopes and curvatures of the weighted squares of a noiseless path. It starts at `needed` + `gain` exp(end)."""

    end_slope: Array
    shift_slope: Array
    end_curve: Array
    cross_curve: Array
    shift_curve: Array
    needed: Array
    gain: Array


def _fit(evidence: Evidence, end: Array, shift: Array) -> _Fit:
    """Without noise, a year's abundance sums all that is taken or left later, each discounted by its growth."""
    years = np.arange(len(evidence.removed) + 1)
    ahead = years[1:] - years[:, None]
    log_gain = _over_years(ahead <= 0, evidence.log_growth) + years[:, None] * shift
    discount = jnp.exp(-log_gain[1:])
    taken, left = evidence.removed * discount, jnp.exp(end - log_gain[-1])
    needed, delayed = _over_years(ahead >= 0, taken), _over_years(np.maximum(ahead, 0), taken)
    size = needed + left
    along_end, along_shift = left / size, -(delayed + ahead[:, -1:] * left) / size
    weight, residual = evidence.weight, evidence.log_index - log_gain - jnp.log(size)
    return _Fit(
        (weight * along_end * residual).sum(0) + END_WEIGHT * (evidence.end_guess - end),
        (weight * along_shift * residual).sum(0),
        (weight * along_end**2).sum(0) + END_WEIGHT,
        (weight * along_end * along_shift).sum(0),
        (weight * along_shift**2).sum(0),
        needed[0],
        discount[-1],
    )


def _over_years(matrix: np.ndarray, values: Array) -> Array:
    """A matrix product. A small one is written out, so that XLA can fuse it."""
    if len(matrix) * values.size > LARGEST_FUSED_SUM:
        return jnp.matmul(matrix.astype(float), values, precision="highest")
    return (matrix.astype(float)[:, :, None] * values).sum(1)


def _damped(step: Array) -> Array:
    return step * jax.lax.rsqrt(1 + (step / LONGEST_STEP) ** 2)


def _moved_end(fit: _Fit, end: Array) -> Array:
    return end + _damped(fit.end_slope / fit.end_curve)


def _place_effect(
    evidence: Evidence, bounds: Bounds, free: Array, sd: Array, ceiling: Array
) -> tuple[Array, Array, Array]:
    """The likeliest end given the effect, the effect, and its log density with the Jacobian."""

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        end, shift = state[:2]
        fit = _fit(evidence, end, shift)
        tilt = fit.cross_curve / fit.end_curve
        precision = jnp.maximum(fit.shift_curve - tilt * fit.cross_curve, 0) + sd**-2
        step = _damped((fit.shift_slope - shift / sd**2 - tilt * fit.end_slope) / precision)
        return end + _damped(fit.end_slope / fit.end_curve - tilt * step), shift + step, precision, tilt

    zeros = jnp.zeros_like(evidence.end_guess)
    end, likeliest, precision, tilt = _repeat(newton, (evidence.end_guess, zeros, zeros, zeros))
    width = jax.lax.rsqrt(precision)
    effect, slope = likeliest + width * free, width
    if bounds is not None:
        floor, give = _slowest_growth(evidence, bounds[1])
        held, short = width / (width + give), (floor - effect) / width
        effect, slope = effect + held * width * softplus(short), width * (1 - held * sigmoid(short))
    effect, log_slope = _under(effect, ceiling, width)
    log_density = jnp.sum(log_slope + jnp.log(slope / sd) - 0.5 * (effect / sd) ** 2)
    return end - _damped(tilt * (effect - likeliest)), effect, log_density


def _slowest_growth(evidence: Evidence, high: Array) -> tuple[Array, Array]:
    """The effect under which it takes a start of `high` to last until the first catch and explain it, with its sd."""
    years, weight = np.arange(1, len(evidence.removed) + 1), evidence.weight[1:]
    is_first = (evidence.catches_so_far == 1) & (weight > 0)
    owed = jnp.where(is_first, jnp.exp(evidence.log_index[1:]), (evidence.catches_so_far == 0) * evidence.removed)
    owed = (owed + (years == 1)[:, None]) * jnp.exp(-_over_years(years <= years[:, None], evidence.log_growth)) / high

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        shares = owed * jnp.exp(-years[:, None] * state[0])
        delay = (years[:, None] * shares).sum(0) / shares.sum(0)
        step = jnp.log(shares.sum(0)) / delay
        return state[0] + _damped(step), state[0] + step, delay

    _, floor, delay = _repeat(newton, (jnp.zeros_like(high),) * 3)
    return floor, jnp.sqrt((is_first / (weight + 1e-12)).sum(0) + 1 / high) / delay


def _place_end(fit: _Fit, likeliest: Array, free: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Past the ends that keep the start within its bounds, the end moves only as fast as the noise can make up for."""
    width, noise = jax.lax.rsqrt(fit.end_curve), jnp.sqrt(fit.needed + 1)
    raw = likeliest + width * free
    if bounds is None:
        return raw, jnp.log(width)
    low, high = (jnp.log(noise * (softplus((bound - fit.needed) / noise) + 1e-6) / fit.gain) for bound in bounds)
    leak = 1 / (1 + width * jnp.sqrt(jnp.exp(likeliest) + 1) / 2)
    above, beyond = (raw - low) / width, (raw - high) / width
    end = raw + (1 - leak) * width * (softplus(-above) - softplus(beyond))
    return end, jnp.log(width * (leak + (1 - leak) * (sigmoid(above) - sigmoid(beyond))))


def _under(raw: Array, ceiling: Array, width: Array) -> tuple[Array, Array]:
    """`raw`, bent over the last `width` so as to stay under the ceiling, and the log of the slope."""
    log_slope = -softplus((raw - ceiling) / width)
    return raw + width * log_slope, log_slope


def _within(raw: Array, low: Array, high: Array, width: Array) -> tuple[Array, Array]:
    (log_above, _), (_, log_below) = log_probabilities((raw - low) / width), log_probabilities((raw - high) / width)
    return raw + width * (log_below - log_above), log_above + log_below + jnp.log(-jnp.expm1((low - high) / width))


def _repeat(step: Callable[[Any], Any], state: Any) -> Any:
    return jax.lax.scan(lambda state, _: (step(state), None), state, length=NEWTON_STEPS)[0]


def guess_weights(weight: Array) -> Array:
    """For the first year and the last, how much each catch says of the site's abundance then: [2, year, site]."""
    fading = np.maximum(0.3 ** np.arange(len(weight)), 1e-4)[:, None]
    return jnp.stack([weight * fading, weight * fading[::-1]])


def guesses(log_index: Array, weights: Array, log_area: Array) -> Array:
    """Log abundance in the first year and the last. A site with few catches leans on the others' mean density."""
    totals, sums = weights.sum(1) + 1e-12, (weights * (log_index - log_area)).sum(1)
    trust = totals / (totals + 1)
    pooled = (trust * sums / totals).sum(1, keepdims=True) / trust.sum(1, keepdims=True)
    return log_area + (sums + 0.1 * pooled) / (totals + 0.1)


def information(columns: Array, weight: Array, site_sd: float) -> Array:
    """Roughly, the precision that the catches give the coefficient of each column [term, year, site] of growth."""

    def centred(values: Array) -> Array:
        total = jnp.cumsum(jnp.broadcast_to(values, (*values.shape[:-2], *weight.shape)), -2)
        return total - (weight * total).sum(-2, keepdims=True) / (weight.sum(0) + 1e-12)

    effects, years = centred(columns), centred(jnp.ones(weight.shape))
    taken = (weight * effects * years).sum(1) ** 2 * site_sd**2 / (1 + site_sd**2 * (weight * years**2).sum(0))
    return jnp.maximum((weight * effects**2).sum(1) - taken, 0).sum(1)
