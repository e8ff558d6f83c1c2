"""What a report of a distance survey opens with: density and abundance in their units, and where their errors arise."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxeco.data.layouts.distances.transects import EFFORT
from jaxeco.data.survey import Survey
from jaxeco.families.distance.encounters import Encounters
from jaxeco.families.distance.study import DistanceStudy
from jaxeco.protocol.family import Findings

MOST_REGIONS = 200


def findings(study: DistanceStudy, survey: Survey, draws: Mapping[str, np.ndarray], summary: pd.DataFrame) -> Findings:
    names = ["estimate", "low", "high", "estimate", "se"] if "se" in summary else ["q50", "q2.5", "q97.5", "mean", "sd"]
    rows = summary[names].set_axis(["value", "low", "high", "mean", "sd"], axis=1)
    rows = rows.assign(cv=rows["sd"] / rows["mean"].where(rows["mean"] > 0))
    totals = dict(_totals(study, survey, rows))
    table = _by_region(study, survey, study.typical_encounters(draws), _excess(study, draws), rows)
    sentences = [*totals.values(), *_detection(study, survey, rows), *_encounter_rate(study, survey, table.iloc[-1])]
    return Findings(sentences, [*totals, "p", "p_at_zero"], {"Density and abundance, by region": table})


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _told(row: pd.Series, unit: str = "", cv: bool = True) -> str:
    span = f"95% interval {_number(row['low'])} to {_number(row['high'])}" + f", CV {row['cv']:.2f}" * cv
    return f"{_number(row['value'])} {unit}".strip() + (f" ({span})" if np.isfinite(row["cv"]) else "")


def _overall_density(rows: pd.DataFrame) -> str:
    return "density_overall" if "density_overall" in rows.index else "density"


def _totals(study: DistanceStudy, survey: Survey, rows: pd.DataFrame) -> Iterator[tuple[str, str]]:
    area, regions = survey.facts["units"].get("area"), study.regions
    extent = f" in {_number(regions.whole.sum())} {area}" if regions.has_units else ""
    stem, place = ("N", extent) if "N" in rows.index else ("N_covered", " in the area covered")
    groups = "groups " * ("size_mean" in rows.index)
    for name, lead, unit in (
        (_overall_density(rows), "Density", f"{groups}per {area}"),
        ("density_individuals", "The density of animals", f"per {area}"),
        (stem, f"Abundance{place} ({stem})", groups),
        (f"{stem}_individuals", f"The number of animals{place}", ""),
    ):
        if name in rows.index:
            yield name, f"{lead} is {_told(rows.loc[name], unit)}."


def _detection(study: DistanceStudy, survey: Survey, rows: pd.DataFrame) -> Iterator[str]:
    detection, p, unit = study.detection, rows.loc["p"], survey.facts["units"].get("distance", "")
    power, (left, right) = detection.key.dimensions, detection.edges[[0, -1]]
    reach = (p * (right**power - left**power)) ** (1 / power)
    name = "detection radius" if detection.key.point else "strip half-width"
    yield f"The effective {name} is {_told(reach, unit, cv=False)}, and the chance of detection (p) {_told(p)}."
    if "p_at_zero" in rows.index:
        yield f"At distance zero that chance (p_at_zero) is {_told(rows.loc['p_at_zero'])}."


def _rate_name(study: DistanceStudy, survey: Survey) -> str:
    if study.detection.key.point:
        return "per visit"
    return f"per {survey.facts['units'].get('effort', 'unit of effort')}" if EFFORT in survey.covariates else "per line"


def _encounter_rate(study: DistanceStudy, survey: Survey, whole: pd.Series) -> Iterator[str]:
    if "CV by design" in whole:
        per = _rate_name(study, survey)
        yield (
            f"The encounter rate is {_number(whole[f'objects {per}'])} {per}. Its CV is {whole['CV by design']:.2f} by "
            f"the variation between transects, and {whole['CV by model']:.2f} by the model."
        )


def _excess(study: DistanceStudy, draws: Mapping[str, np.ndarray]) -> float:
    """The squared CV of density from line to line."""
    spread = 1 + (1 / np.median(draws["concentration"]) if study.clumping else 0)
    variance = study.local_variance({name: np.median(each, 0) for name, each in draws.items()})
    return float(spread * np.exp(variance) - 1)


def _by_region(
    study: DistanceStudy, survey: Survey, found: Encounters, excess: float, rows: pd.DataFrame
) -> pd.DataFrame:
    regions, per, units = study.regions, _rate_name(study, survey), survey.facts["units"]
    effort = survey.covariates[EFFORT].values if EFFORT in survey.covariates else np.ones(len(found.counts))
    has_cells = study.density is not None and "density_region" not in study.derives and not study.is_pooled
    labels = list(enumerate(regions.labels[:MOST_REGIONS])) if len(regions.labels) > 1 else []
    table = []
    for at, label in [*labels, (None, "All")]:
        chosen = np.ones(len(effort), bool) if at is None else regions.of_transect == at
        # A region's own lines give its encounter rate, even where the model pools them with the rest.
        own = found._replace(stratum=regions.of_transect) if at is not None and study.is_pooled else found
        lines, seen = len(set(study.line[chosen])), found.counts[chosen].sum()
        row = {"region": label, "transects": lines, "effort": effort[chosen].sum(), "objects": int(seen)}
        row[f"objects {per}"] = seen / effort[chosen].sum()
        row["CV by design"] = own.spread(chosen).design ** 0.5 if seen and lines > 1 else np.nan
        row["CV by model"] = own.modelled(chosen, excess) ** 0.5 if seen else np.nan
        density = f"density[{label}]" if has_cells else f"density_region[{label}]"
        for name, title, cv in (
            (_overall_density(rows) if at is None else density, f"density per {units.get('area')}", "CV of density"),
            ("N" if at is None else f"N_region[{label}]", "N", "CV of N"),
        ):
            row |= {title: rows["value"].get(name, np.nan), cv: rows["cv"].get(name, np.nan)}
        table.append(row)
    return pd.DataFrame(table).set_index("region").dropna(axis=1, how="all")
