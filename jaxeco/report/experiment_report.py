"""The pages of experiments. Each opens with its answer and its warnings."""

from collections.abc import Mapping
from functools import partial
from statistics import NormalDist
from typing import Any

import pandas as pd

from jaxeco.errors import listing
from jaxeco.report.experiment_charts import MEASURES, calibration_charts, coverage_charts
from jaxeco.report.page import Section, model_section, render
from jaxeco.report.wording import family_title, number, software
from jaxeco.results.summary import brief

FALSE_ALARMS = 0.01


def calibration_page(run: dict[str, Any], table: pd.DataFrame, ranks: pd.DataFrame, band: dict[str, Any]) -> str:
    table = table.sort_values("p_value", kind="stable")
    wrong = table[~table["calibrated"].astype(bool)]
    if run["calibrated"]:
        answer = [
            f"Calibrated. Over {run['datasets']:,} simulated data sets, the truth fell where the posteriors said it "
            f"would, for {'the one quantity' if len(table) == 1 else f'all {len(table):,} quantities'}.",
            "This shows that inference is right where the model is. It does not show that the model suits real data.",
        ]
    else:
        answer = [f"Not calibrated: {len(wrong):,} of {len(table):,} quantities failed."]
        answer += [
            f"The posterior of {row['name']} is {row['diagnosis'].rstrip('.')}."
            for row in wrong.head(5).to_dict("records")
        ]
    reading = (
        "Where inference is right, the rank of the truth among the posterior draws is uniform, and the line stays in "
        "the grey band. A hump means that estimates are too high, and a dip that they are too low. A hump and then a "
        "dip mean that posteriors are too narrow, and the reverse that they are too wide."
    )
    methods = (
        f"We checked inference by simulation-based calibration (Talts and others 2018) with {software(run)}. For each "
        f"of {run['datasets']:,} data sets we drew parameters from the prior, simulated the survey, fitted "
        f"{'a second' if run.get('fit_with') else 'the same'} model, and ranked each true value among "
        f"{run['ranked_draws']:,} posterior draws. We compared the distribution of the ranks with simultaneous bands "
        f"for a uniform one (Säilynoja, Bürkner and Vehtari 2022). {_effort(run)}"
    )
    sections = [
        Section("Ranks", [reading]).draw(partial(calibration_charts, table, ranks, band), 24),
        Section("Tests").tabulate(table.reset_index(drop=True), rest="calibration.csv has them all."),
    ]
    return _page("Calibration", run, answer, sections, methods)


def coverage_page(run: dict[str, Any], table: pd.DataFrame) -> str:
    table, keys, level = table.reset_index(drop=True), list(run.get("vary") or []), run.get("level", 0.95)
    charts = Section("Over the designs" if keys else "At a glance")
    for measure in MEASURES:
        charts.draw(partial(coverage_charts, run, table, measure), 6 if measure in ("coverage", "power") else 3)
    first = [*keys, "name", "truth", "bias", "rmse", "coverage", "coverage_se", "width", "power", "power_se"]
    filled = table.dropna(axis=1, how="all")
    results = Section("Results").tabulate(filled[[name for name in first if name in filled]], rest=_ALL)
    if wald := [
        name for name in filled if name.startswith("wald_") and name.removeprefix("wald_") in (*first, "boundary")
    ]:
        results.tabulate(filled[[*keys, "name", *wald]], "Maximum likelihood with Wald intervals", _ALL)
    results.notes.append("A column that ends in _se is a Monte Carlo standard error. coverage.csv has more of them.")
    source = {"posterior": ", each from a draw of the fit's posterior,", "maximum": " from the fit's estimates"}
    methods = (
        f"We simulated {run['datasets']:,} data sets{' for each design' if keys else ''}"
        f"{source.get(run.get('truths', ''), '')} and fitted "
        f"{'a second' if run.get('fit_with') else 'the same'} model to each with {software(run)}. Coverage is the "
        f"share of {100 * level:g}% intervals that held the truth, and width is their mean width. {_effort(run)}"
    )
    return _page("Coverage", run, _coverage_answer(run, table, keys, level), [charts, results], methods)


_ALL = "coverage.csv has them all."


def _coverage_answer(run: Mapping[str, Any], table: pd.DataFrame, keys: list[str], level: float) -> list[str]:
    def case(row: Mapping[Any, Any]) -> str:
        return row["name"] + (" with " + ", ".join(f"{key} = {brief(row[key])}" for key in keys) if keys else "")

    def spread(values: pd.Series) -> str:
        low, high = (f"{100 * value:.1f}%" for value in (values.min(), values.max()))
        return low if low == high else f"{low} to {high}"

    if "verdict" in run:
        return [run["verdict"]]
    known = table[table["coverage"].notna()]
    if known.empty:
        return ["No fit gave an interval. The warnings say why."]
    answer = [
        f"The {100 * level:g}% intervals held the truth in {spread(known['coverage'])} of the simulated data sets."
    ]
    margin = NormalDist().inv_cdf(1 - FALSE_ALARMS / len(known)) * known["coverage_se"]
    short = known[known["coverage"] + margin < level].sort_values("coverage").to_dict("records")
    if short:
        cases = listing((f"{case(row)} ({100 * row['coverage']:.1f}%)" for row in short), 4)
        answer.append(f"They fall short, by more than Monte Carlo error, for {cases}.")
    else:
        answer.append("None falls short by more than Monte Carlo error.")
    if "prior_warned" in known and known["prior_warned"].max() > 0.05:
        answer.append(f"In {spread(known['prior_warned'])} of the fits, a prior moved an answer enough for a warning.")
    if "wald_coverage" in known and known["wald_coverage"].notna().any():
        answer.append(f"Wald intervals from maximum likelihood held it in {spread(known['wald_coverage'])}.")
    if "power" in table:
        for name, rows in list(table[table["power"].notna()].groupby("name", sort=False))[:3]:
            best = f", and is highest for {case(rows.loc[rows['power'].idxmax()].to_dict())}" if keys else ""
            answer.append(f"Power for {name} is {spread(rows['power'])}{best}.")
    return answer


def _effort(run: Mapping[str, Any]) -> str:
    ess = run.get("median_ess")
    typical = f", and the median over data sets of the smallest bulk ESS was {number(ess)}" if ess and ess > 0 else ""
    return f"Failed fits numbered {run['failed']:,}{typical}. The seed was {run['seed']}."


def _page(kind: str, run: Mapping[str, Any], answer: list[str], sections: list[Section], methods: str) -> str:
    # A calibration draws its truths from the priors, whatever the model file says.
    simulated = {key: value for key, value in run["model"].items() if (kind, key) != ("Calibration", "truth")}
    models = [model_section(simulated, "Model that was simulated" if run.get("fit_with") else "Model and priors")]
    if run.get("fit_with"):
        models.append(model_section(run["fit_with"], "Model that was fitted"))
    return render(
        f"{kind}: {family_title(run['model'])}",
        f"Simulated data: {run['datasets']:,} data sets{' for each design' if run.get('vary') else ''}.",
        answer,
        [
            each for each in run["warnings"] if each["code"] not in ("not_calibrated", "low_coverage")
        ],  # The answer has said it.
        [*sections, *models, Section("Methods", [methods])],
    )
