"""PSIS-LOO (Vehtari, Gelman and Gabry 2017) on the marginal likelihood of each site or animal."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxeco.checks.likeness import Bound, refuse_other_units
from jaxeco.checks.smoothing import left_out
from jaxeco.errors import Caution, InputError
from jaxeco.protocol.study import Study
from jaxeco.results import storage
from jaxeco.results.fitted import Fitted
from jaxeco.results.units import MOST_VALUES, pointwise_chunks, without_units

FEWEST_DRAWS, ENOUGH_DRAWS = 100, 1000
STACKING_STEPS = 2000
SMOOTHED_AT_ONCE = 250_000


class Loo(NamedTuple):
    """Arrays with an entry for each entry of `Study.pointwise`."""

    elpd: np.ndarray
    fitted: np.ndarray
    pareto_k: np.ndarray
    weights: np.ndarray
    draws: int


def comparison(fits: Mapping[str, Fitted]) -> tuple[pd.DataFrame, list[Caution]]:
    refuse_unscorable(fits, min(len(fit.picks(None)) for fit in fits.values()))
    refuse_other_units(fits)
    return loo_table(fits, {name: leave_one_out(fit) for name, fit in fits.items()})


def refuse_unscorable(models: Mapping[str, Bound], draws: int) -> None:
    if draws < FEWEST_DRAWS:
        raise InputError(f"{draws} are too few draws for PSIS-LOO. Fit with {FEWEST_DRAWS} or more.")
    for each in (each for each in models.values() if type(each.study).pointwise is Study.pointwise):
        raise without_units(each.model.name)


def loo_table(fits: Mapping[str, Fitted], scores: Mapping[str, Loo]) -> tuple[pd.DataFrame, list[Caution]]:
    results = {name: scores[name] for name in fits}
    refuse_other_units(fits, {name: storage.fingerprint(loo.weights) for name, loo in results.items()})
    weights = next(iter(results.values())).weights
    order = sorted(results, key=lambda name: -(weights @ results[name].elpd))
    best, rows, cautions = results[order[0]], [], []
    shares = _stacking(np.array([results[name].elpd[weights > 0] for name in order]), weights[weights > 0])
    for name, share in zip(order, shares, strict=True):
        loo = results[name]
        limit = min(1 - 1 / math.log10(loo.draws), 0.7)
        high = int(weights @ (loo.pareto_k > limit))
        rows.append(
            {
                "elpd": weights @ loo.elpd,
                "se": _standard_error(loo.elpd, weights),
                "p_loo": weights @ (loo.fitted - loo.elpd),
                "elpd_diff": weights @ (loo.elpd - best.elpd),
                "se_diff": _standard_error(loo.elpd - best.elpd, weights),
                "weight": share,
                "max_pareto_k": loo.pareto_k[weights > 0].max(),
                "high_pareto_k": high,
            }
        )
        if high:
            message = (
                f"{name}: Pareto k is above {limit:.2g} for {high:,} of {weights.sum():,.0f} units, so its elpd is "
                "unreliable, and likely too high. Single units sway this fit, as when each has a random effect of its "
                "own. Look for outliers, or simplify the model."
            )
            cautions.append(Caution("pareto_k", message))
        for code in (each.code for each in fits[name].warnings if each.code in ("not_converged", "divergences")):
            cautions.append(
                Caution(code, f"{name}: its fit has this warning, which its elpd inherits. Mend that first.")
            )
    return pd.DataFrame(rows, pd.Index(order, name="name")), cautions


def leave_one_out(fit: Fitted) -> Loo:
    """Units whose likelihood is the same at every draw are smoothed once, and the rest a bounded number at a time."""
    total = len(fit.picks(None))
    weights = next(pointwise_chunks(fit, None))[1]
    if not weights.any():
        raise InputError(f"{fit.survey.name} has no site or animal that could be left out. Check the data.")
    most = min(total, max(MOST_VALUES // len(weights), ENOUGH_DRAWS))
    signature, generator = np.zeros(len(weights)), np.random.default_rng(0)
    for chunk, _ in pointwise_chunks(fit, most):
        signature += (chunk * generator.uniform(1, 2, (len(chunk), 1))).sum(0)
    _, first, same = np.unique(signature, return_index=True, return_inverse=True)
    efficiency = float(np.clip(np.nan_to_num(fit.summary["ess_bulk"].median() / most, nan=1), 0.05, 1))
    results, step = [], MOST_VALUES // 2 // most
    for start in range(0, len(first), step):
        units, done = first[start : start + step], 0
        values = np.empty((len(units), most))
        for chunk, _ in pointwise_chunks(fit, most):
            values[:, done : done + len(chunk)], done = chunk[:, units].T, done + len(chunk)
        if not np.isfinite(values).all():
            raise InputError(
                "A unit has no probability at some draw of a fit, so PSIS-LOO cannot be used. Look for outliers."
            )
        parts = np.array_split(values, min(-(-values.size // SMOOTHED_AT_ONCE), len(values)))
        results += [left_out(part, efficiency) for part in parts]
    elpd, fitted, pareto_k = np.concatenate(results)[same].T
    return Loo(elpd, fitted, pareto_k, weights, most)


def _standard_error(values: np.ndarray, weights: np.ndarray) -> float:
    units = weights.sum()
    return float(np.sqrt(weights @ (values - weights @ values / units) ** 2 * units / max(units - 1, 1)))


def _stacking(elpd: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mixture of the models that predicts best (Yao and others 2018), by EM. ArviZ's takes no frequencies."""
    densities, shares = softmax(elpd, axis=0), np.full(len(elpd), 1 / len(elpd))
    for _ in range(STACKING_STEPS):
        shares = shares * (densities @ (weights / (shares @ densities))) / weights.sum()
    return shares.round(4)
