"""What is said of a maximum likelihood fit as a whole: its likelihood, and a paragraph of methods."""

import math
from collections.abc import Mapping
from typing import Any

from jaxeco.errors import listing
from jaxeco.report.wording import family_title, software
from jaxeco.results.fitted import Fitted


def likelihood_line(run: Mapping[str, Any]) -> str:
    count, prefix = run["parameters"], "q" * ("qaic" in run)
    scores = [
        f"{prefix.upper()}{shown} {run[prefix + shown.lower()]:.3f}"
        for shown in ("AIC", "AICc")
        if math.isfinite(run[prefix + shown.lower()] or math.nan)
    ]
    size = f" for a sample size of {run['sample_size']:,.0f}" if len(scores) > 1 else ""
    c_hat = f" c-hat is {run['c_hat']:.3g}." * bool(prefix or run["goodness_of_fit"])
    return (
        f"The log-likelihood is {run['log_likelihood']:.4f} with {count} parameter{'s' * (count != 1)}: "
        f"{', '.join(scores)}{size}.{c_hat} {run['starts_agreeing']} of {len(run['starts'])} starts reached it."
    )


def p_value(test: Mapping[str, Any]) -> str:
    return f"p = {test['p_value']:.2g}" if test["p_value"] else f"p < {1 / test['replicates']:.1g}"


def methods(fit: Fitted) -> str:
    run, test = fit.run, fit.run["goodness_of_fit"]
    formulas = [f"{key} {value.strip()}" for key, value in run["model"].items() if str(value).lstrip().startswith("~")]
    model = family_title(run["model"]) + f" ({listing(formulas)})" * bool(formulas)
    kind = "from the profile likelihood" if run["profile"] else "symmetric on the link scale"
    sentences = [
        f"We fitted the {model} to {run['data']} by maximum likelihood, with {software(run)}.",
        f"We searched from {len(run['starts'])} starts, of which {run['starts_agreeing']} reached the maximum.",
        "Standard errors are from the observed information, by the delta method.",
        f"The 95% confidence intervals are {kind}.",
    ]
    if any(run["whole_numbers"].values()):
        sentences.append(
            "Counts that were not observed are estimated given what was seen, with log-normal intervals (Chao 1987)."
        )
    if (fit.in_detail().of_quantities(list(fit.quantities))["df"] < math.inf).any():
        sentences.append("The variance of abundance includes that of the encounter rate among transects.")
    if test:
        sentences.append(
            f"We estimated c-hat at {test['c_hat']:.3g} from {test['replicates']:,} bootstrap replicates of Pearson's "
            f"chi-squared ({p_value(test)})."
        )
    if run["c_hat"] > 1:
        sentences.append(f"Variances were multiplied by a c-hat of {run['c_hat']:.3g}.")
    for rows, place in ((run["boundary"], "on a boundary"), (run["ridge"], "not separately estimable")):
        sentences += [f"No standard error is given for what was {place}: {listing(rows, 12)}."] * bool(rows)
    return " ".join(sentences)
