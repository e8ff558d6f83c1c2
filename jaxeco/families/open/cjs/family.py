"""The cjs family: its settings, its plans, and its formulas bound to a survey."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.reader import blank_histories, histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError
from jaxeco.families.open import planning, surveys, survival
from jaxeco.families.open.cjs.coordinates import Ridges
from jaxeco.families.open.cjs.model import CJSStudy
from jaxeco.protocol.family import Family, formula, with_observed
from jaxeco.protocol.lending import lend, with_units
from jaxeco.terms.formulas.predictor import Predictor, group_units
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class CJS(Family):
    """`phi` and `p` take covariates of animals and of occasions, and the terms `time`, `cohort` and `age`."""

    name = "cjs"
    layout = "releases"
    design_axes: ClassVar = {"occasions": "occasion"}
    design_keys = ("releases", "intervals")

    phi: str = formula()
    p: str = formula()

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def plan(self, design: Mapping[str, Any]) -> Survey:
        occasions = design["occasions"]
        releases = planning.planned_releases(design, occasions - 1)
        surveys.check_size("The design", releases.sum(), occasions)
        first = np.repeat(np.arange(len(releases)), releases)
        survey = planning.with_planned_intervals(blank_histories(occasions, len(first)), design, self.data)
        return with_observed(survey, {"captures": first[:, None] == np.arange(occasions)})

    def plan_beside(self, design: Mapping[str, Any], real: Survey) -> Survey:
        """On the same occasions, each cohort is made of the real one's animals, with their gaps and losses."""
        design, animals = planning.beside(design, real), surveys.one_row_an_animal(real)
        is_same = design["occasions"] == real.size("occasion")
        if is_same and "releases" not in design:
            return planning.retimed(animals, design)
        planned = self.plan(design)
        first, wanted = (each.observed["captures"].values.argmax(1) for each in (animals, planned))
        if not (is_same and np.isin(wanted, first).all()):
            return lend(planned, real, ())
        shuffled = np.random.default_rng(0).permutation(len(first))
        cohorts = zip(*np.unique(wanted, return_counts=True), strict=True)
        rows = np.concatenate([np.resize(shuffled[first[shuffled] == at], count) for at, count in cohorts])
        return planning.retimed(with_units(animals, rows), design)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        animals = with_observed(surveys.one_row_an_animal(survey), simulated)
        if survey.observed["lost"].values.any():
            study = self.study(survey, Priors(self.priors))
            animals.observed["watched"] = Variable(
                ("animal", "occasion"), study.looked_for(surveys.watched_of(animals))
            )
        return histories_table(animals)

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        return surveys.tables_by_group(survey, {"phi": self.phi, "p": self.p})

    def study(self, survey: Survey, priors: Priors) -> CJSStudy:
        intervals, survey = surveys.intervals_of(survey), surveys.one_row_an_animal(survey)
        captures, lost, watched = (
            survey.observed["captures"].values,
            survey.observed["lost"].values,
            surveys.watched_of(survey),
        )
        animals, occasions = captures.shape
        first, removal, end = (
            captures.argmax(1),
            np.where(lost, surveys.last_of(captures), occasions),
            surveys.last_of(watched),
        )
        start = np.arange(occasions - 1)
        followed = (start >= first[:, None]) & (start < np.minimum(removal, end)[:, None])
        if not followed.any():
            raise InputError(
                f"{survey.name}: no animal was released and then looked for, so nothing tells of survival. "
                "Check the histories, and the column lost."
            )
        grid = surveys.cohort_grid(survey, "animal", first)
        phi = Predictor.of("phi", self.phi, grid.cut("occasion", slice(None, -1)).where(followed), priors)
        p = Predictor.of("p", self.p, grid.cut("occasion", slice(1, None)).where(followed & watched[:, 1:]), priors)

        # In a simulation, an animal may escape the capture that removed it. It is followed while it has parameters.
        stranded = (start >= removal[:, None]) & ~(_has_value(phi) & (_has_value(p) | ~watched[:, 1:]))
        end = np.where(stranded.any(1), np.minimum(stranded.argmax(1), end), end)
        tried = (watched[:, 1:] & (start < end[:, None])) | (start < first[:, None])
        examples, kind = group_units(animals, phi, p, tried)
        return CJSStudy(
            phi=phi.take(examples).transposed(),
            p=p.take(examples).transposed(),
            intervals=intervals,
            watched=None if tried.all() else np.ascontiguousarray(tried[examples].T),
            shape=(occasions - 1, len(examples)),
            kind=kind,
            first=first.astype(np.int32),
            removal=removal.astype(np.int32),
            end=end.astype(np.int32),
            ridges=Ridges.of(phi, p, followed & watched[:, 1:], 1 if intervals is None else intervals[-1, 0]),
            observed={"captures": captures, "lost": lost},
            reports={
                "marked_alive": Quantity({"time": survey.coords["occasion"][1:]}, whole=True),
                "last_alive": Quantity({"animal": survey.coords["animal"]}, whole=True, role="unit"),
                **survival.tally_labels(survey.coords["occasion"]),
            },
        )


def _has_value(predictor: Predictor) -> np.ndarray:
    return predictor.known if predictor.groups else predictor.design.index >= 0
