"""The page of a fit, and the shorter view of it in a notebook."""

from functools import partial
from itertools import islice

import pandas as pd

from jaxeco.checks.predictive import Replicates, prior_draws, replicates
from jaxeco.report import fit_charts, maximum_wording, wording
from jaxeco.report.effect_charts import effect_charts
from jaxeco.report.maps import surface_charts
from jaxeco.report.methods import posterior_methods
from jaxeco.report.page import MOST_ROWS, Section, model_section, render
from jaxeco.results.estimates import NOTE, real_parameters
from jaxeco.results.fitted import Fitted

SHOWN = ["mean", "sd", "q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "mode", "ess_bulk", "ess_tail", "r_hat"]
TRACES = 6
ALL_CLEAR = {
    False: "No warnings: the chains converged, and none diverged. That does not show that the model suits the data.",
    True: "No warnings: the search reached a clear maximum. That does not show that the model suits the data.",
}
READING = {
    False: "The p-value is the share of replicates that lie further from the model's expectation than the data do. "
    "One near 0 shows a poor fit. The data are used twice, so a middling one is weak evidence of a good fit.",
    True: "The p-value is the share of data sets simulated from the prior that lie further from their mean than the "
    "data do. One near 0 shows that the priors all but rule these data out.",
}


def fit_page(fit: Fitted, checks: bool = False) -> str:
    opening, estimates = Section(""), Section("Estimates")
    for title, table in fit.findings.tables.items():
        opening.tabulate(table, title, "Fit.tables() has them all.")
    if not fit.is_maximum:
        estimates.draw(partial(fit_charts.posterior_charts, fit, fit_charts.scalars(fit)), 9)
    estimates.draw(partial(surface_charts, fit.findings.maps), 8)
    estimates.draw(partial(fit_charts.detection_charts, fit), 1)
    estimates.draw(partial(effect_charts, fit, quick=True), 9)
    estimates.draw(partial(fit_charts.series_charts, fit, _arrays(fit)), 12)
    sections = [
        opening,
        estimates,
        _parameters(fit),
        _summary(fit, "Summary", MOST_ROWS),
        _tables(fit),
        *_checks(fit, checks),
    ]
    return _page(fit, [*sections, *_how_fitted(fit)], whole=True)


def _how_fitted(fit: Fitted) -> list[Section]:
    if fit.is_maximum:
        return [model_section(fit.run["model"], "Model"), Section("Methods", [maximum_wording.methods(fit)])]
    worst = list(fit.summary["ess_bulk"].sort_values(kind="stable").index[:TRACES])
    chains = Section("Chains", ["The quantities that mixed most slowly. Sound chains overlap, and do not drift."])
    chains.draw(partial(fit_charts.trace_charts, fit, worst), TRACES)
    priors = model_section(fit.run["model"])
    priors.notes.append("The command jaxeco sensitivity shows how much the answer depends on these priors.")
    return [chains, priors, Section("Methods", [posterior_methods(fit)])]


def fit_fragment(fit: Fitted) -> str:
    charts = Section("")
    if not fit.is_maximum:
        charts.draw(partial(fit_charts.posterior_charts, fit, fit_charts.scalars(fit)[:2]), 2)
    charts.draw(partial(fit_charts.series_charts, fit, _arrays(fit)[:2]), 2)
    charts.draw(lambda: islice(effect_charts(fit, quick=True), 2), 2)
    return _page(fit, [_summary(fit, "", 30), charts], whole=False)


def _arrays(fit: Fitted) -> list[str]:
    """One formula's coefficients are left out: on a common axis, a slope per metre would look like none."""
    arrays = {
        name: each for name, each in wording.in_order(wording.for_readers(fit.quantities)).items() if each.size > 1
    }
    return [
        name
        for name, each in arrays.items()
        if not (name.endswith("_coef") and next(iter(each.axes)).endswith("term") and len(each.axes) == 1)
    ]


def _page(fit: Fitted, sections: list[Section], whole: bool) -> str:
    title = wording.sentence(wording.family_title(fit.run["model"]))
    answer = [*wording.answer(fit), *fit.notes, *filter(None, [fit.run.get("coverage_verdict")])]
    answer += [maximum_wording.likelihood_line(fit.run)] if fit.is_maximum else []
    return render(title, fit.run["data"], answer, fit.run["warnings"], sections, ALL_CLEAR[fit.is_maximum], whole)


def _summary(fit: Fitted, title: str, most: int) -> Section:
    """A long summary is cut within its long arrays, so that every quantity is there."""
    quantities, summary = wording.in_order(wording.for_readers(fit.quantities)), fit.summary
    share = max((n for n in range(1, most + 1) if sum(min(q.size, n) for q in quantities.values()) <= most), default=1)
    shown = summary.loc[[row for name, quantity in quantities.items() for row in quantity.rows(name)[:share]]]
    shown = shown if fit.is_maximum else shown[SHOWN]
    shown = shown.dropna(axis=1, how="all").round({"ess_bulk": 0, "ess_tail": 0, "r_hat": 3})
    section = Section(title).tabulate(shown, most=most)
    if len(shown) < len(summary):
        section.notes.append(
            f"{len(shown):,} of {len(summary):,} rows are shown. summary.csv and Fit.summary() have them all."
        )
    return section


def _parameters(fit: Fitted) -> Section:
    section = Section("Real parameters")
    try:
        table = real_parameters(fit)
    except Exception as error:  # As for a chart: the rest of the page is worth more.
        section.fail(error)
        return section
    if len(table):
        section.text = [NOTE]
        section.tabulate(table, rest="estimates.csv and Fit.estimates() have them all.")
    return section


def _tables(fit: Fitted) -> Section:
    section = Section("The data")
    if lines := fit.run.get("reading", {}).get("text"):
        section.tabulate(pd.DataFrame({"How the data were read": [line.strip() for line in lines]}))
    try:
        for title, table in fit.model.tables(fit.survey).items():
            section.tabulate(table, title, "Fit.tables() has them all.", most=50)
    except Exception as error:  # As for a chart: the rest of the page is worth more.
        section.fail(error)
    return section


def check_section(check: Replicates, title: str = "") -> Section:
    section = Section(title, [check.verdict, READING[check.prior]])
    return section.draw(partial(fit_charts.check_charts, check), 9).tabulate(check.table)


def _checks(fit: Fitted, wanted: bool) -> list[Section]:
    if not wanted:
        return [Section("Predictive checks", notes=["Not run. Ask for them with jaxeco fit --checks, or Fit.check()."])]
    sections, titles = [], {"Posterior predictive checks": False, "Prior predictive checks": True}
    for title, prior in ({"Predictive checks": False} if fit.is_maximum else titles).items():
        try:
            sections.append(check_section(replicates(fit, prior), title))
        except Exception as error:  # An improper prior rules one out, and a user's own simulator can fail.
            sections.append(Section(title))
            sections[-1].fail(error)
    if fit.is_maximum:
        return sections
    learnt = Section("Prior against posterior", ["Where the two are alike, the data say little."])
    return [*sections, learnt.draw(lambda: fit_charts.posterior_charts(fit, None, prior_draws(fit)), 12)]
