"""The kinds of data that their headings give away. Each function gives its guesses, the likeliest first, or none."""

import re
from typing import Any

import numpy as np

from jaxeco.data.layouts.distances.measures import band_of
from jaxeco.data.layouts.distances.reader import BIN_HEADING
from jaxeco.data.layouts.histories.captures import animal_column
from jaxeco.data.layouts.histories.occasions import occasion_column
from jaxeco.data.layouts.history_text import HISTORY_NAMES
from jaxeco.data.layouts.inspection.guess import Guess, Question, first, headed
from jaxeco.data.layouts.recoveries import BANDED_NAMES
from jaxeco.data.layouts.spatial.detectors import DETECTOR_NAMES
from jaxeco.data.layouts.spatial.places import coordinate_columns
from jaxeco.data.tables import columns as wide
from jaxeco.data.tables.roles import codes_of, days_of
from jaxeco.data.tables.table import Table
from jaxeco.errors import listing

_UNMARKED = {
    "PCount": Guess("n_mixture"),
    "PCO": Guess("n_mixture", model={"phi": "~ 1", "recruits": "~ 1"}),
    "OccuFP": Guess("occupancy", model={"false_positive": "~ 1"}),
    "OccuMS": Guess("multistate_occupancy"),
    "GOccu": Guess("occupancy", model={"availability": "~ 1"}),
    "MPois removalPiFun": Guess("n_mixture", model={"protocol": "removal"}),
    "MPois doublePiFun": Guess("n_mixture", model={"protocol": "double-observer"}),
}
_OF_DISTANCES = {
    "transect": (r"transect|^line|trail|route|^point|station", ("Sample.Label", "transect", "sample", "site", "point")),
    "effort": (r"effort|length|^km$", ("effort",)),
    "size": (r"(group|cluster|herd|flock|pod|school)size", ("size",)),
    "region": (r"region|strat", ("Region.Label", "region", "stratum")),
    "area": (r"^area", ("area",)),
}
_HARVEST_NAMES = {
    "site": ("site", "city", "unit", "region"),
    "time": ("time", "year"),
    "catch": ("catch", "capt", "captured", "harvest"),
    "effort": ("effort", "trap", "trapspan"),
    "removed": ("removed", "removals", "hunt", "hunted"),
}


def declared(table: Table) -> list[Guess]:
    """The format itself says what the data are."""
    kind = " ".join(table.facts.get(key, "") for key in ("unmarked", "piFun")).strip().removeprefix("unmarkedFrame")
    if kind in _UNMARKED:
        return [Guess(_UNMARKED[kind].family, model=dict(_UNMARKED[kind].model))]
    families = {"nests": "nest_survival", "known fates": "known_fate", "recoveries": "recovery"}
    return [Guess(family)] if (family := families.get(table.facts.get("layout", ""))) else []


def fates(table: Table) -> list[Guess]:
    if headed(table, "^firstfound$") or (headed(table, "^nest(id|no)?$") and headed(table, "fate|status")):
        return [Guess("nest_survival")]
    if headed(table, "^(fate|status|died|death)$") and headed(table, "^(entry|enter|start|collared|exit|lastalive)"):
        return [Guess("known_fate")]
    return []


def ebird(table: Table) -> list[Guess]:
    if not (count := table.named("observation count")):
        return []
    site = first(headed(table, "^site$") + headed(table, "^localityid$"))
    stacked = [[site, year]] if site and (year := table.named("year")) else []
    note = "These are eBird checklists, each a visit."
    return [
        Guess("occupancy", [note], data={"format": "counts"}).with_columns({"y": count, "site": sites})
        for sites in (site, *stacked)
    ]


def distances(table: Table) -> list[Guess]:
    bins = [found for column in table.columns if (found := BIN_HEADING.fullmatch(column))]
    own = table.find("distance", "distend")
    near = [column for column in headed(table, "dist|^perp|^radial") if _varies_by_row(table, column)]
    has_visits = wide.binary_stems(table) or table.find(*HISTORY_NAMES) or wide.stem_slots(wide.stems(table), "y")
    is_other = has_visits or (
        not table.find("observer") and wide.response_column(table) not in (None, "count", "Count")
    )
    has_places = headed(table, "^(samplelabel|site|plot)|effort|" + _OF_DISTANCES["transect"][0])
    if not bins and (has_visits if own else is_other or not near or not has_places):
        return []
    if not (bins or has_places) and animal_column(table) and occasion_column(table):
        return []
    column = own or first([each for each in near if "perp" in each.lower()] + near)
    units = table.facts.get("units")
    has_length = "effort" in units if units else headed(table, "length|^km$") or not headed(table, "^point|^station")
    guess = Guess(
        "distance", model={"transect": "line" if has_length else "point"}, data={"units": units} if units else {}
    )
    guess.remarks["transect"] = 'The file does not say whether this is "line" or "point". Check it.'
    if not units:
        example = {"distance": "m", "effort": "km", "area": "ha"}
        example = {role: unit for role, unit in example.items() if has_length or role != "effort"}
        guess.questions.append(Question("In which units? Points have no unit of effort.", "units", example))
    roles: dict[str, Any] = {
        role: first(headed(table, pattern))
        for role, (pattern, usual) in _OF_DISTANCES.items()
        if not table.find(*usual)
    }
    roles["transect"] = roles.get("transect") if roles.get("transect") != roles.get("effort") else None
    if bins:
        guess.model["cutpoints"] = [float(bins[0][1]), *(float(found[2]) for found in bins)]
        return [guess.with_columns(roles | {"counts": [found[0] for found in bins]})]
    bands = [band_of(label) for label in set(table.labels(column or "", missing=True)) if label]
    if ends := {float(end) for band in bands if band for end in band[:2] if np.isfinite(end)}:
        guess.model["cutpoints"] = sorted(ends)
    elif column and re.search("class|band|bin|cat", column.lower()):
        guess.notes.append(f"{column} seems to number the bands. Give their ends, as cutpoints = [0, 25, 50, 100].")
    elif column and (furthest := np.nanmax(table.try_numbers(column)[0], initial=0)):
        guess.model["truncation"] = float(furthest)
        guess.remarks["truncation"] = "The largest distance. It is usual to leave out the furthest 5 to 10%."
    if table.find("observer") and table.find("detected"):
        guess.model["observers"] = "independent"
        guess.remarks["observers"] = 'Or "trial", if the second observer only set trials for the first.'
    is_radial = headed(table, "angle|bearing") and column and re.search("radial", column.lower())
    return [guess.with_columns(roles | ({} if own or is_radial else {"distance": column}))]


def _varies_by_row(table: Table, column: str) -> bool:
    """As distances to objects do, and those from a site to a road or a river do not."""
    site = table.find("site", "station", "plot")
    return site is None or bool(table.cells.groupby(site)[column].nunique().max() > 1)


def recoveries(table: Table) -> list[Guess]:
    has_years = any(len(slots) > 1 for slots in wide.stems(table).values())
    return [Guess("recovery")] if has_years and table.find(*BANDED_NAMES) and table.find("year", "cohort") else []


def harvests(table: Table) -> list[Guess]:
    roles = {role: table.find(*names) for role, names in _HARVEST_NAMES.items()}
    if not all(roles[role] for role in ("time", "catch", "effort")) or table.find("visit"):
        return []
    return [Guess("harvest").with_columns(roles)]


def spatial_captures(table: Table) -> list[Guess]:
    """secr's files, and captures that come with their detectors' places. A column of traps alone proves nothing."""
    has_places = bool(coordinate_columns(table)[0])
    is_own = has_places and table.find(*DETECTOR_NAMES) and animal_column(table) and occasion_column(table)
    if not (is_own or "detector" in table.facts):
        return []
    guess = Guess("spatial_capture", model={"detector": table.facts.get("detector") or "multi"})
    if not table.facts.get("detector"):
        guess.remarks["detector"] = (
            'The file does not say. Check it: "multi" is for traps and nets that hold an animal, "proximity" for '
            'cameras and hair snags, and "count" uses every detection.'
        )
    if not has_places:
        guess.questions.append(Question("Where was each detector?", "detectors", "detectors.txt"))
    guess.questions.append(Question("In which units?", "units", {"distance": "m", "area": "ha"}))
    return [guess]


def camera_records(table: Table) -> list[Guess]:
    """What was seen, where and when, with no row for a day on which nothing was."""
    species = first(headed(table, "^(species|scientificname|commonname)$"))
    if not species or not headed(table, "station|camera|deployment|^site|location|^plot|^point|id$"):
        return []
    if (marks := animal_column(table)) and (codes_of(table, marks) >= 0).mean() > 0.5:
        return []
    counts = wide.response_column(table)
    if (counts and (wide.try_codes(table, counts)[0] == 0).any()) or wide.binary_stems(table):
        return []
    if not headed(table, "date|timestamp|eventstart") and all(days_of(table, each) is None for each in table.columns):
        return []
    names = [name for name in table.labels(species, missing=True) if name]
    common = [str(name) for name in sorted(set(names), key=lambda name: (-names.count(name), name))]
    guess = Guess("occupancy", [f"These are records of detections alone, of {listing(common)}."])
    guess.questions += [
        Question(
            "When did each camera work? The table needs its station, start and end.", "deployments", "cameras.csv"
        ),
        Question("How many days make one visit?", "occasion_days", 7),
        Question("Which species?", "species", common[:1]),
    ]
    return [guess]
