"""Warnings about a maximum. Each says what to do."""

import numpy as np

from jaxeco.errors import Caution, listing
from jaxeco.inference.maximum.estimates import Estimates
from jaxeco.inference.maximum.search import SAME_HEIGHT, Summit

RIVAL = 3.0
"""Another maximum within this much log-likelihood would lie inside a 95% confidence region."""
FEWEST_AGREEING = 3
LARGEST_C_HAT = 4.0


def maximum_cautions(summit: Summit, found: Estimates, is_profiled: bool) -> list[Caution]:
    cautions = []
    if not summit.converged:
        message = (
            "The search stopped short of a maximum, so neither the estimates nor their errors hold. Simplify the "
            "model, scale its covariates, or fit its posterior."
        )
        cautions.append(Caution("not_converged", message))
    if found.boundary:
        shown = (f"{row} = {found.table['estimate'][row]:.3g}" for row in found.boundary)
        message = (
            f"On a boundary, or running off towards one: {listing(shown, 12)}. These have no standard error, and the "
            "errors of the rest take them as known. "
            + "Ask for profile intervals (--profile), simplify" * (not is_profiled)
            + "Simplify" * is_profiled
            + " the formula, or fit the posterior."
        )
        cautions.append(Caution("boundary", message))
    if found.ridge:
        message = (
            f"The data cannot separate {listing(found.ridge, 24)}: other values of these fit exactly as well, so "
            f"their estimates are arbitrary and have no standard error. AIC counts {found.parameters} parameters. Do "
            "not report them on their own, or constrain them with a simpler formula."
        )
        cautions.append(Caution("not_identified", message))
    return cautions + _start_cautions(summit, found)


def agreeing(summit: Summit) -> int:
    return sum(height > summit.height - SAME_HEIGHT for height, _ in summit.ends)


def _start_cautions(summit: Summit, found: Estimates) -> list[Caution]:
    drops = np.array([summit.height - height for height, _ in summit.ends])
    nearest, findings = drops[drops >= 10 * SAME_HEIGHT].min(initial=np.inf), []
    if found.tied:
        findings.append(f"Another maximum is just as high, with other values of {listing(found.tied, 6)}.")
    if nearest < RIVAL:
        findings.append(f"Another maximum is only {nearest:.2g} lower in log-likelihood, and the intervals ignore it.")
    if np.isfinite(nearest) and agreeing(summit) < FEWEST_AGREEING:
        findings.append("A higher one may have been missed.")
    message = (
        f"The starts disagree: {agreeing(summit)} of {len(drops)} reached this height. {' '.join(findings)} "
        "Try another seed, simplify the model, or fit its posterior."
    )
    return [Caution("several_maxima", message)] if findings else []


def dispersion_cautions(c_hat: float) -> list[Caution]:
    message = (
        f"c-hat is estimated at {c_hat:.3g}. Above about {LARGEST_C_HAT:g} the model's structure is likely wrong, and "
        "wider intervals do not mend that. Look at the predictive checks, and add what the model lacks."
    )
    return [Caution("poor_fit", message)] if c_hat > LARGEST_C_HAT else []
