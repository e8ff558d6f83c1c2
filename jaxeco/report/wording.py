"""A fit in plain words: its answer, and a paragraph of methods."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxeco.errors import listing
from jaxeco.results.fitted import Fitted
from jaxeco.terms.formulas.coefficients import INTERCEPT
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.labels import Quantity

MOST_SENTENCES = 7
UNSURE = 0.025
RISING = "scale|center|standardize|I|log|log10|log2|log1p|sqrt"
MEANINGS = {
    "N": "abundance",
    "N_super": "the number of animals ever present",
    "N_covered": "abundance in the area covered",
    "N_total": "total abundance",
    "density": "density",
    "occupied": "the number of occupied sites",
    "richness": "the number of species",
    "abundance": "mean abundance at a site",
    "psi": "occupancy",
    "phi": "apparent survival",
    "S": "survival",
    "gamma": "colonisation",
    "epsilon": "local extinction",
    "lambda": "population growth",
    "recruits": "recruitment",
    "F": "fidelity",
    "leave": "temporary emigration",
    "stay_away": "the probability of staying away",
    "growth": "population growth",
    "availability": "availability",
    "p": "detection probability",
    "g0": "detection at the activity centre",
    "r": "the probability that a death is reported",
    "false_positive": "the probability of a false detection",
    "certain": "the share of true detections that are certain",
    "B": "the number of new arrivals",
    "U": "the number of unmarked animals",
    "entry": "the share of animals that enter",
    "marked_alive": "the number of marked animals alive",
    "unseen": "the number on no list",
    "N_region": "abundance by region",
    "turnover": "turnover",
    "alpha": "the probability of a correct identification",
    "ghosts": "the number of false identities",
    "catch_rate": "the catch rate",
    "zero_inflation": "the share of unsuitable sites",
    "heterogeneity_sd": "the spread of detection among animals",
}
"""What the field's usual symbols stand for, with the likeliest answers to a study's question first."""
DOUBTING = ("not_identified", "prior_bound", "not_converged", "boundary", "several_maxima", "prior_pull", "long_tail")


def family_title(model: Mapping[str, Any]) -> str:
    """A name with no vowel is an abbreviation."""
    name = str(model.get("family", "custom")).replace("_", " ")
    return f"{name if set(name) & set('aeiouy') else name.upper()} model"


def number(value: float) -> str:
    """Three significant digits, and all that stand before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def software(run: Mapping[str, Any]) -> str:
    versions = run.get("versions", {})
    return " on ".join(f"{shown} {versions.get(shown.lower(), '')}".strip() for shown in ("jaxeco", "JAX"))


def spoken(name: str, meanings: Mapping[str, str] | None = None) -> str:
    """A quantity or a row at the start of a sentence. A symbol keeps its case. `meanings` are the family's own."""
    meaning = (MEANINGS | dict(meanings or {})).get(name.partition("[")[0])
    return name if not meaning else sentence(meaning) + f" ({name})" * (name not in meaning.split())


def legend(fit: Fitted) -> list[str]:
    """The words for the names in a summary, in one line."""
    meanings, stems = MEANINGS | dict(fit.meanings), (name.removesuffix("_coef") for name in fit.quantities)
    found = {name: meanings[name] for name in stems if meanings.get(name) and name not in meanings[name].split()}
    return ["; ".join(f"{name} is {meaning}" for name, meaning in found.items()) + "."] * bool(found)


def in_order(quantities: Mapping[str, Quantity], first: Iterable[str] = ()) -> dict[str, Quantity]:
    """The quantities that have any element, with the answers first and the random effects last."""
    rank = {name: at for at, name in enumerate(dict.fromkeys([*first, *MEANINGS]))}
    order = sorted(quantities, key=lambda name: ("_by_" in name, rank.get(name.removesuffix("_coef"), len(rank))))
    return {name: quantities[name] for name in order if quantities[name].size}


def for_readers(quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """Without the weights of a spatial field's basis, which are hundreds, and mean nothing one by one."""
    return {name: each for name, each in quantities.items() if not name.endswith("_by_spatial")}


def answer(fit: Fitted) -> list[str]:
    own, sentences = fit.findings.sentences, list(_findings(fit))
    most = max(MOST_SENTENCES - len(own), 3)
    rest = " The table has the rest." * (len(sentences) > most)
    kind = "by maximum likelihood" if fit.is_maximum else "posterior medians, unless called most likely"
    return [*own, *sentences[:most], f"Estimates are {kind}.{rest}"]


def _findings(fit: Fitted) -> Iterator[str]:
    doubts = " ".join(f" {each.message} " for each in fit.warnings if each.code in DOUBTING)
    # What the user derived is the question that they asked.
    first = [*fit.run["model"].get("derived", {}), *fit.family.leading, *MEANINGS, *fit.meanings]
    for name, quantity in in_order(fit.quantities, first).items():
        if "_by_" in name or name in fit.findings.covers:
            continue
        rows, middle = fit.summary.loc[quantity.rows(name)], fit.band[0]
        is_doubted = any(f" {row}{end}" in doubts for row in rows.index[:500] for end in " ,:")
        flag = " Read the warning below before using this." * is_doubted
        if name.endswith("_coef") and len(quantity.axes) == 1:
            stem = name.removesuffix("_coef")
            if found := _slopes(stem, quantity, _chances_positive(fit, name), fit.run["model"].get(stem)):
                yield f"{spoken(stem, fit.meanings)} {found}.{flag}"
        elif name.endswith("_coef") or not len(rows := rows[rows[middle].notna()]):
            continue
        elif quantity.size == 1:
            yield f"{spoken(rows.index[0], fit.meanings)} is {estimate(rows.iloc[0])}.{flag}"
        elif len(rows) <= 3:
            each = (f"{estimate(row)} for {_place(str(at), quantity)}" for at, row in rows.iterrows())
            yield f"{spoken(name, fit.meanings)} is {'; '.join(each)}.{flag}"
        else:
            ends = (rows[middle].idxmin(), rows[middle].idxmax())
            low, high = (f"{number(rows[middle][at])} ({_place(str(at), quantity)})" for at in ends)
            yield f"{spoken(name, fit.meanings)} runs from {low} to {high}.{flag}"


def _chances_positive(fit: Fitted, name: str) -> np.ndarray:
    """For a maximum, one less the one-sided p-value. A coefficient with no standard error has no clear sign."""
    if not fit.is_maximum:
        return (fit.flat_draws[name] > 0).mean(0)
    rows = fit.summary.loc[fit.quantities[name].rows(name)]
    return ndtr((rows["estimate"] / rows["se"]).fillna(0).to_numpy())


def estimate(row: Any) -> str:
    if row.get("se", row.get("sd")) == 0 and not row.get("mode", math.nan) >= 0:
        return f"{number(row.get('estimate', row.get('q50')))} (not estimated)"
    if "estimate" in row:
        span = f"95% interval {number(row['low'])} to {number(row['high'])}"
        return f"{number(row['estimate'])} ({'no interval' if math.isnan(row['low']) else span})"
    if not math.isnan(row["mode"]):
        if row["hdi_low"] == row["hdi_high"]:
            return f"{row['hdi_low']:,.0f} ({row['hdi_mass']:.0%} probability)"
        span = f"{row['hdi_low']:,.0f} to {row['hdi_high']:,.0f}"
        return f"most likely {row['mode']:,.0f} ({span} with {row['hdi_mass']:.0%} probability)"
    return f"{number(row['q50'])} (95% interval {number(row['q2.5'])} to {number(row['q97.5'])})"


def _place(row: str, quantity: Quantity) -> str:
    return f"{', '.join(quantity.axes)} {row.partition('[')[2][:-1]}"


def _slopes(name: str, quantity: Quantity, positive: np.ndarray, formula: object) -> str:
    """A coefficient's sign tells which way a quantity moves only where its covariate has one straight term."""
    (terms,) = quantity.axes.values()
    if INTERCEPT not in terms or not isinstance(formula, str):
        return ""
    variables = parse_formula(formula, name).variables
    shares: dict[str, dict[str, float]] = {}
    for term, share in zip(terms, positive, strict=True):
        for factor, columns in variables.items():
            if re.search(rf"(^|:){re.escape(factor)}($|:|\[)", term):
                for column in columns:
                    shares.setdefault(column, {})[term] = share
    groups: dict[str, list[str]] = {
        "rises with": [],
        "falls with": [],
        "depends on": [],
        "shows no clear effect of": [],
    }
    for column, own in shares.items():
        (term, share), *others = own.items()
        is_straight = not others and re.fullmatch(rf"(({RISING})\()*{re.escape(column)}\)*", term)
        # Among many terms, one would seem clear by chance.
        if min(min(each, 1 - each) for each in own.values()) > UNSURE / len(own):
            groups["shows no clear effect of"].append(column)
        else:
            groups["depends on" if not is_straight else "rises with" if share > 0.5 else "falls with"].append(column)
    parts = [f"{words} {listing(found, 5)}" for words, found in groups.items() if found]
    return "; ".join(parts)
