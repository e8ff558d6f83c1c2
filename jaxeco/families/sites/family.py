"""What the families of sites share as declarations: their design, and what seasons add."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.detections.incomplete import without_incomplete
from jaxeco.data.layouts.detections.planned import blank_detections, detections_table
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, whole_number
from jaxeco.families.sites.predictions import NewSites, Offers, Predictions
from jaxeco.families.sites.seasons import MOST_PROJECTED, with_skipped_seasons
from jaxeco.families.sites.unmade import UNMADE, unmade_offers
from jaxeco.families.sites.visited import WHEN_NEEDED
from jaxeco.protocol.family import Family, with_observed
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.node import Arrays

_FRAMES = {"unmarkedFrameGOccu": "availability", "unmarkedFrameOccuFP": "false_positive", "unmarkedFrameOccuMS": "R"}
_PROTOCOLS = {"removalPiFun": "removal", "depDoublePiFun": "removal", "doublePiFun": "double-observer"}


class SiteFamily(Family):
    layout = "detections"
    design_axes: ClassVar = {"sites": "site", "visits": "visit"}
    on_request: ClassVar = UNMADE

    def read_all(self, source: Source) -> Survey:
        """The survey before any incomplete visit is left out."""
        raise NotImplementedError

    def read(self, source: Source) -> Survey:
        survey, given = self.read_all(source), self.settings()
        _check_frame(survey, given)
        if source.incomplete != "drop":
            return survey
        needs = {
            when: [column for name in names for column in _columns([given.get(name), self.candidates.get(name)], name)]
            for when, names in WHEN_NEEDED.items()
        }
        return without_incomplete(survey, needs)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        if "species" in self.design_keys and "species" not in design:
            raise InputError('[design] lacks species. Add their number or their names, as species = ["fox", "hare"].')
        return blank_detections(design["sites"], design["visits"], design.get("seasons"), design.get("species"))

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        named = {"species": "species", "seasons": "season", "subunits": "subunit"}
        lent = {
            key: real.coords[axis] for key, axis in named.items() if key in self.design_keys and axis in real.coords
        }
        return super().plan_beside(lent | dict(design), real)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return detections_table(with_observed(survey, simulated))


class SeasonalFamily(SiteFamily):
    """A subclass has the settings psi, gamma, epsilon, p and project, and says what it `offers` to predict."""

    design_keys: ClassVar[tuple[str, ...]] = ("species", "seasons")

    def offers(self, sites: NewSites) -> Offers:
        raise NotImplementedError

    def validate(self) -> None:
        whole_number(self.settings().get("project"), "project, the number of future seasons,", 0, MOST_PROJECTED)

    def read_all(self, source: Source) -> Survey:
        several = "species" in self.design_keys
        return with_skipped_seasons(read_detections(source, seasons=None if several else True, species=several))

    def formulas_for(self, survey: Survey) -> dict[str, Any]:
        """The formulas that this survey has a use for. A setting that a single season would ignore is refused."""
        given, has_seasons = self.settings(), "season" in survey.coords
        if "species" in self.design_keys and len(survey.coords.get("species", [])) < 2:
            raise InputError(f'{survey.name} has one species, and this model needs more. Use family = "occupancy".')
        for name in (name for name in ("gamma", "epsilon", "project") if given.get(name) and not has_seasons):
            raise InputError(
                f"{survey.name} has one season, so {name} has no meaning. Remove it, or give the seasons: in the names "
                "of the columns (fox.2021.1), in a column named season, or as seasons in [data] or [design]."
            )
        return {name: given.get(name) or "~ 1" for name in ("psi", *("gamma", "epsilon") * has_seasons, "p")}

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        sites = NewSites(study, survey, draws, new, seed)
        return Predictions(self.offers(sites) | sites.projection() | unmade_offers(sites))


def _check_frame(survey: Survey, given: Mapping[str, Any]) -> None:
    """An unmarked frame says which model it is for, and its columns mean something else in any other."""
    frame, cells = str(survey.facts.get("unmarked")), survey.facts.get("piFun")
    cause = f"{survey.name} is an {frame}"
    if frame in _FRAMES and _FRAMES[frame] not in given:
        family = "multistate_occupancy" if _FRAMES[frame] == "R" else "occupancy"
        raise InputError(f'{cause}. Use family = "{family}" with {_FRAMES[frame]} = "~ 1".')
    if cells and cells not in _PROTOCOLS:
        raise InputError(f"{cause} with the piFun {cells}. jaxeco has removal counts and two observers, and no others.")
    protocol = given.get("protocol")
    wanted = _PROTOCOLS.get(cells or "") or (
        "repeated" if "FramePC" in frame and protocol not in (None, "presence") else None
    )
    if wanted and protocol != wanted:
        raise InputError(f'{cause}. Use family = "n_mixture" with protocol = "{wanted}".')
    sure, doubtful, both = (int(count) for count in survey.facts.get("type", (0, 0, 0)))
    for name, first, count in (("false_positive", 1, sure), ("certain", sure + 1, doubtful if both else 0)):
        if count and not any(key.startswith(name) for key in given.get("fixed", {})):
            raise InputError(
                f"{cause} whose visits {first} to {first + count - 1} have no {name.replace('_', ' ')} record. "
                f'Say so under [fixed] for each, as "{name}[time={first}]" = 0.'
            )


def _columns(formulas: Any, name: str) -> list[str]:
    """The columns of a formula, or of all those in tables and lists of them."""
    if isinstance(formulas, Mapping | list | tuple):
        each = formulas.values() if isinstance(formulas, Mapping) else formulas
        return [column for own in each for column in _columns(own, name)]
    is_formula = isinstance(formulas, str) and formulas.strip("~ 0")
    return list(parse_formula(formulas, name).all_columns) if is_formula else []
