"""Warnings about a posterior, found from the model and the draws. Each says what to do."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxeco.errors import Caution, listing
from jaxeco.inference.effort import FITS
from jaxeco.protocol.study import Study

MOST_MASS_NEAR_BOUND = 0.005


def _undefined(summary: pd.DataFrame, study: Study | None) -> list[str]:
    """The quantities of [derived] that have no finite value at some draw, which no sampler could mend."""
    names = dict(study.expressions) if study is not None else {}
    return [row for row in summary.index[~np.isfinite(summary["mean"])] if row.partition("[")[0] in names]


def unconverged(summary: pd.DataFrame, study: Study | None = None) -> pd.DataFrame:
    summary = summary.drop(_undefined(summary, study))
    sound = (
        (summary["ess_bulk"] >= FITS.least_ess)
        & (summary["r_hat"] <= FITS.largest_r_hat)
        & np.isfinite(summary["mean"])
    )
    return summary[~sound].sort_values("ess_bulk")


def sampling_cautions(
    summary: pd.DataFrame, divergences: int, transitions: int, study: Study | None = None
) -> list[Caution]:
    cautions = []
    if divergences:
        message = (
            f"{divergences:,} of {transitions:,} transitions diverged, so part of the posterior may have been missed. "
            "Set narrower priors on weakly informed parameters, or simplify the model; "
            "`calibrate` shows whether it matters."
        )
        cautions.append(Caution("divergences", message))
    if len(poor := unconverged(summary, study)):
        message = (
            f"The chains have not converged for {listing(poor.index, 6)}: the smallest bulk ESS is "
            f"{poor['ess_bulk'].min():.0f} (aim for {FITS.least_ess}) and the largest R-hat "
            f"{poor['r_hat'].max():.3f} (aim for {FITS.largest_r_hat}). Raise draws and warmup. "
            "If that does not help, narrow the priors or simplify the model."
        )
        cautions.append(Caution("not_converged", message))
    if undefined := _undefined(summary, study):
        message = (
            f"At some draws {listing(undefined, 6)} under [derived] has no finite value, as after a division by zero "
            "or the logarithm of a negative number. Rewrite it, as a difference in place of a ratio."
        )
        cautions.append(Caution("undefined", message))
    return cautions


def bound_cautions(study: Study, draws: Mapping[str, np.ndarray]) -> list[Caution]:
    """A posterior that has not died away in the last tenth of its way to a bound would change if the bound moved."""
    reached = []
    for block in study.blocks:
        for name, bounds in block.upper_bounds().items():
            by_row = draws[name].reshape(-1, bounds.size).T
            for row, values, bound in zip(block.reports[name].rows(name), by_row, bounds.ravel(), strict=True):
                if np.isfinite(bound):
                    share = np.mean(values >= bound - (bound - values.min()) / 10)
                    if share > MOST_MASS_NEAR_BOUND:
                        reached.append(f"{row} ({share:.1%} of draws near {bound:g})")
    message = (
        f"The posterior reaches the upper bound of the prior on {listing(reached, 6)}, so the answer depends on that "
        "bound. Raise it and fit again. If the answer keeps moving, the data set no upper limit: use a prior that you "
        "can defend, and report it."
    )
    return [Caution("prior_bound", message)] if reached else []
