"""The paragraph of methods for a posterior. Users paste it into papers, so each clause comes from what ran."""

from collections.abc import Mapping
from typing import Any

from jaxeco.errors import listing
from jaxeco.report.wording import family_title, software
from jaxeco.results.fitted import Fitted
from jaxeco.sums.population import PopulationSize

NUTS = "the No-U-Turn Sampler (Hoffman and Gelman 2014)"
NOT_OPTIONS = ("family", "format_version")


def posterior_methods(fit: Fitted) -> str:
    sentences = (_model(fit.run), _sampler(fit), _discarded(fit.run), _diagnostics(fit), _intervals(fit))
    return " ".join(filter(None, sentences))


def _model(run: Mapping[str, Any]) -> str:
    model = run["model"]
    settings = [
        _setting(key, value)
        for key, value in model.items()
        if key not in NOT_OPTIONS and isinstance(value, str | int | float) and value is not False
    ]
    settings += [f"{key} fixed at {value}" for key, value in model.get("fixed", {}).items()]
    title = family_title(model) + f" ({listing(settings, 24)})" * bool(settings)
    return f"We fitted the {title} to {run['data']}, under the priors listed above, with {software(run)}."


def _setting(key: str, value: object) -> str:
    text = str(value).strip()
    return key if value is True else f"{key} {text}" if text.startswith("~") else f"{key} = {text}"


def _sampler(fit: Fitted) -> str:
    run, study = fit.run, fit.study
    if study.has_gibbs:
        drawn = [*study.gibbs_blocks]
        updates = "Gibbs and Metropolis updates of " + (listing(drawn) if drawn else "the latent states")
        method = f"{NUTS}, alternating with {updates}," if study.size else updates
    else:
        method = NUTS if study.size else "direct draws"
    thin = run.get("thin", 1)
    kept = f"{run['draws'] * thin:,} more, of which we kept {f'one in {thin}' if thin > 1 else 'all'}"
    sizes = [block.name for block in study.free_blocks if isinstance(block, PopulationSize)]
    return (
        f"We ran {run['chains']} chain{'s' * (run['chains'] > 1)} of {method} from seed {run['seed']}"
        f"{', in single precision' * (run.get('precision') == 'single')}. Each had {run['warmup']:,} warm-up "
        f"iterations and {kept}, giving {run['chains'] * run['draws']:,} draws."
        + f" We summed {listing(sizes)} out of the likelihood, and drew it exactly at each draw."
        * bool(sizes)
    )


def _discarded(run: Mapping[str, Any]) -> str:
    """A fit that an older release stored says how many runs there were, and no more."""
    if (count := run.get("attempts", 1) - 1) < 1:
        return ""
    reasons = []
    for each in run.get("discarded", []):
        faults = [f"had {each['divergences']:,} divergent transition{'s' * (each['divergences'] > 1)}"]
        reasons.append(" and ".join(faults * bool(each["divergences"]) + ["had not converged"] * each["slow"]))
    subjects = ("it",) if count == 1 else ("the first", "the second")
    why = "; ".join(map(" ".join, zip(subjects, reasons, strict=False))) or "for divergences or slow mixing"
    runs = "an earlier run" if count == 1 else f"{count} earlier runs"
    return f"Before that we made {runs}, which we discarded ({why}); all figures here are those of the last."


def _diagnostics(fit: Fitted) -> str:
    summary, divergences = fit.summary, int(fit.tree["sample_stats"]["diverging"].sum())
    diverged = f"; {divergences or 'none'} of the draws followed a divergence" * bool(fit.study.size)
    codes = listing(dict.fromkeys(caution.code for caution in fit.warnings))
    return (
        f"The largest rank-normalised R-hat was {summary['r_hat'].max():.3f} and the smallest bulk effective sample "
        f"size {summary['ess_bulk'].min():,.0f} (Vehtari and others 2021){diverged}."
        + f" The fit raised these warnings: {codes}."
        * bool(codes)
    )


def _intervals(fit: Fitted) -> str:
    has_counts = any(quantity.whole for quantity in fit.quantities.values())
    counts = (
        ", except that a count is given by its mode and its shortest interval of whole numbers with at least 95% of "
        "the posterior"
    )
    return f"Intervals run from the 2.5% to the 97.5% quantile{counts * has_counts}."
