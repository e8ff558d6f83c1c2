"""The delta method for any function of a fit's quantities, from its values at a fixed list of points.

    the maximum | a small step up each direction | the same down | probes | draws

The steps give the slopes, and so the standard error. The probes lie far out, and show the function's range: an interval
is symmetric on the logit of what stays within 0 and 1, and on the logarithm of what stays positive. The draws are from
the normal approximation, and serve a function that has no slope, such as a simulated forecast.

So code that computes a prediction at the draws of a posterior serves a maximum unchanged.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtrit

LEVEL = 0.95
COLUMNS = ("estimate", "se", "low", "high")
STEP = 1e-4
PROBE_SCALES = np.repeat([3.0, 10.0, 30.0], 8)
DRAWS = 200
AT_LIMIT = 1e-6
NOTHING = 1e-18
"""What a probability that is fixed at 0 comes to."""
FLAT_SHARE = 1e-6
"""A function with more of its squared slope than this along flat directions has no standard error."""


class Stencil(NamedTuple):
    """`spreads` is the standard error along each direction, in steps. It is infinite where the likelihood is flat."""

    spreads: np.ndarray
    probes: int = 2 * len(PROBE_SCALES)

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        """Values [point, ...] at the maximum, the steps up, the steps down, the probes and the draws."""
        return np.split(values, np.cumsum([1, len(self.spreads), len(self.spreads), self.probes]))

    def variance(self, values: np.ndarray) -> np.ndarray:
        """That of values [point, ...], with the flat directions held where they are."""
        _, up, down, _, _ = self.parts(values)
        with np.errstate(all="ignore"):
            return np.tensordot(np.where(np.isinf(self.spreads), 0, self.spreads**2), ((up - down) / 2) ** 2, 1)

    def errors(self, values: np.ndarray, whole: Any = False, floor: Any = np.nan) -> pd.DataFrame:
        """The estimate and error of values [point, row], with the limits that `with_intervals` needs."""
        values, flat = np.asarray(values, float), np.isinf(self.spreads)
        (estimate,), up, down, probes, _ = self.parts(values)
        with np.errstate(all="ignore"):
            far = np.where(np.isfinite(probes), probes, estimate)
            least, most = _limits(np.concatenate([far, estimate[None]]), np.asarray(whole))
            least = np.where(np.isnan(floor), least, floor)
            squares, se = (up - down) ** 2, np.sqrt(self.variance(values))
            is_fixed = (np.abs(far - estimate) <= 1e-12 * np.abs(estimate)).all(0) & ~(se > 1e-6 * np.abs(estimate))
            is_fixed |= (np.abs(far) < NOTHING).all(0) | (~flat.any() & (se <= 1e-9 * np.abs(estimate)))
            ends = np.where(estimate - least < most - estimate, least, most)
            at_limit = flat.any() & (np.abs(estimate - ends) < AT_LIMIT) & ((most == 1) | whole) & ~is_fixed
            is_known = flat.any() & whole & (se < 1e-3)  # Only if the boundary is taken as known.
            is_flat = (
                at_limit
                | is_known
                | (squares[flat].sum(0) > FLAT_SHARE * squares.sum(0))
                | ~(np.isfinite(se) & (se > 0))
            )
        return pd.DataFrame(
            {
                "estimate": np.where(
                    at_limit | (is_fixed & (np.abs(estimate) < NOTHING)), np.round(estimate), estimate
                ),
                "se": np.where(is_fixed & np.isfinite(estimate), 0, np.where(is_flat, np.nan, se)),
                "least": least,
                "most": most,
                "log_normal": np.broadcast_to(whole, estimate.shape),
                "df": np.inf,
            }
        )

    def intervals(self, values: np.ndarray, whole: bool = False) -> pd.DataFrame:
        """As `errors` with its intervals. What is simulated, or lost to rounding, is summarised by the draws."""
        table, (centre, up, down, _, draws) = with_intervals(self.errors(values)), self.parts(np.asarray(values, float))
        with np.errstate(all="ignore"):
            bend, slope = (np.abs(each).max(0, initial=0) for each in (up + down - 2 * centre, up - down))
            is_bound = np.isinf(self.spreads).any() & (table["estimate"].to_numpy() % 1 == 0) & (bend < AT_LIMIT)
            is_rough = whole | (((bend > slope / 10) | (slope == 0)) & (np.ptp(draws, axis=0) > 0) & ~is_bound)
            if is_rough.any():
                own = draws[:, is_rough]
                middle = np.where(whole | (bend[is_rough] > AT_LIMIT), own.mean(0), centre[0, is_rough])
                ends = np.quantile(own, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
                table.loc[is_rough, list(COLUMNS)] = np.stack([middle, own.std(0, ddof=1), *ends], 1)
        return table


def _limits(far: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A count has other limits than 0 and infinity only where several probes run into the same whole number."""
    low, high = far.min(0), far.max(0)

    def is_wall(end: np.ndarray) -> np.ndarray:
        return whole & (np.abs(end) < 1e9) & ((np.abs(far - end.round()) < AT_LIMIT).sum(0) > 1)

    least = np.where(is_wall(low), low.round(), np.where(low > -1e-9, 0, -np.inf))
    is_share = ~whole & (least == 0) & (high < 1 + 1e-9)
    return least, np.where(is_wall(high), high.round(), np.where(is_share, 1, np.inf))


def with_intervals(errors: pd.DataFrame, level: float = LEVEL) -> pd.DataFrame:
    """Add `low` and `high`. The part of a count above its least is log-normal (Chao 1987, Biometrics 43:783-791)."""
    estimate, se, least, most, df = (errors[name].to_numpy(float) for name in ("estimate", "se", "least", "most", "df"))
    log_normal, above = errors["log_normal"].to_numpy(bool), estimate - least
    reach = np.outer([-1, 1], stdtrit(np.minimum(df, 1e15), (1 + level) / 2))
    with np.errstate(all="ignore"):
        log_sd = np.where(log_normal, np.sqrt(np.log1p((se / above) ** 2)), se / above)
        ends = np.where(np.isfinite(least), least + above * np.exp(reach * log_sd), estimate + reach * se)
        shares = expit(logit(estimate) + reach * se / (estimate * (1 - estimate)))
        ends = np.where((most == 1) & ~log_normal, shares, np.minimum(ends, most))
        ends = np.where((above <= 0) | (se == 0), np.clip(estimate + reach * se, least, most), ends)
    return errors.assign(low=ends[0], high=ends[1])
