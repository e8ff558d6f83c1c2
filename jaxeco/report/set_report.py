"""A ranking of models in words: for a terminal, and as a page."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxeco.report.maximum_wording import p_value
from jaxeco.report.page import Section, render
from jaxeco.report.wording import software
from jaxeco.results.summary import brief

PLACES = {"log_likelihood": 3, "weight": 3} | dict.fromkeys(("aic", "aicc", "qaic", "qaicc", "delta"), 2)
PLACES |= dict.fromkeys(("elpd", "se", "p_loo", "elpd_diff", "se_diff", "max_pareto_k"), 2)
MOST_SHOWN = 60
CLEAR_WEIGHT = 0.9


def with_places(table: pd.DataFrame) -> pd.DataFrame:
    """As text with fixed decimals, since scores in the thousands differ in their last digits."""

    def shown(value: Any, places: int | None) -> str:
        return "" if pd.isna(value) else brief(value) if places is None else f"{value:.{places}f}"

    return table.astype(object).apply(
        lambda column: column.map(lambda value: shown(value, PLACES.get(str(column.name))))
    )


def how_to_read(table: pd.DataFrame) -> str:
    if "elpd" in table:
        return (
            "The best is first. A difference of less than about 4, or than twice se_diff, tells no model from another."
        )
    return "The best is first. A model with a delta under 2 has about as much support, and one over 10 next to none."


def table_text(table: pd.DataFrame, index: bool = True) -> str:
    rest = f"\n... and {len(table) - MOST_SHOWN:,} more rows" * (len(table) > MOST_SHOWN)
    return (
        f"{with_places(table.head(MOST_SHOWN)).to_string(index=index, index_names=False)}{rest}\n\n{how_to_read(table)}"
    )


def ranked_text(run: Mapping[str, Any], table: pd.DataFrame) -> str:
    shown = table.drop(columns=["status", "folder"]).assign(note=table["note"].where(table["folder"] != "", "failed"))
    return f"{table_text(shown if shown['note'].any() else shown.drop(columns='note'), index=False)}\n{_criterion(run)}"


def _criterion(run: Mapping[str, Any]) -> str:
    if run["method"] != "ml":
        return "The ranking is by PSIS-LOO, and the weights are those of stacking."
    if not (run["sample_size"] or 0) > 0:
        return f"The ranking is by {'Q' * (run['c_hat'] > 1)}AIC, since this model has no units to count."
    text = f"The ranking is by {'Q' * (run['c_hat'] > 1)}AICc, for a sample size of {run['sample_size']:,.0f}."
    if "c_hat_from" in run:
        test = run["goodness_of_fit"]
        text += f" c-hat is estimated at {test['c_hat']:.3g} ({p_value(test)}) from {run['c_hat_from']}"
        return text + (", and counts as a parameter." if run["c_hat"] > 1 else ", and is taken as 1.")
    return text + f" c-hat is {run['c_hat']:.3g}." * (run["c_hat"] > 1)


def set_page(
    run: Mapping[str, Any],
    table: pd.DataFrame,
    summary: pd.DataFrame | None = None,
    estimates: pd.DataFrame | None = None,
    whole: bool = True,
) -> str:
    weight, failed = table["weight"].iloc[0], int((table["status"] == "failed").sum())
    answer = [f"The best of {len(table)} models is {table.index[0]}, with a weight of {weight:.2f}."]
    answer += ["No model has nearly all the weight, so report the averages."] * bool(weight < CLEAR_WEIGHT)
    answer += [f"{failed} could not be fitted."] * bool(failed)
    ranked = Section("Ranking", [how_to_read(table), _criterion(run)])
    sections = [ranked.tabulate(with_places(table).reset_index(drop=True), rest="compare.csv has them all.")]
    if summary is not None and estimates is not None:
        averages = Section("Averaged over the models", ["Errors and intervals include the variance between models."])
        for title, each, file in (("Shared quantities", summary, "summary"), ("Parameters", estimates, "estimates")):
            averages = averages.tabulate(each, title, f"{file}.csv has them all.") if len(each) else averages
        method = "by maximum likelihood" if run["method"] == "ml" else "as posteriors"
        text = f"We fitted {len(table) - failed} models to {run['data']} {method}, with {software(run)}."
        notes = [f"The best model's own report is {table['folder'].iloc[0]}/report.html."]
        sections += [averages, Section("Methods", [f"{text} {_criterion(run)}"], notes=notes)]
    return render("Model set", run["data"], answer, run["warnings"], sections, whole=whole)
