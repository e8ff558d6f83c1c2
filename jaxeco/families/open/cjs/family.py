"""The cjs family: its settings, its plans, and its formulas bound to a survey."""

from typing import Any

import numpy as np
import pandas as pd
from xarray import Variable

from jaxeco.data.layouts.histories.reader import histories_table, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.open import binding, surveys, survival
from jaxeco.families.open.binding import Following, Kinds, MarkedFamily
from jaxeco.families.open.cjs.coordinates import Ridges
from jaxeco.families.open.cjs.model import CJSStudy
from jaxeco.families.open.cjs.varied import BetaStudy, VariedStudy
from jaxeco.protocol.family import formula, option, with_observed
from jaxeco.protocol.groups import columns_of
from jaxeco.sums.heterogeneity import KINDS, heterogeneity_of
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors

MOST_CLASSES = 10


class CJS(MarkedFamily):
    """The formulas take covariates of animals and of occasions, `time`, `cohort` and `age`. `p` also takes `previous`.

    heterogeneity  In detection: "beta", "logit-normal" or "mixture", which has `classes` (2 unless given).
    release        A formula for the chance that a caught animal is released, which models the losses on capture.
    lambda_tau     Also report Link and Barker's lambda and tau.
    """

    name = "cjs"
    layout = "releases"

    phi: str = formula()
    p: str = formula()
    heterogeneity: str | None = option(None, *KINDS)
    classes: int | None = None
    release: str | None = formula(None)
    lambda_tau: bool = False

    def validate(self) -> None:
        if self.classes is not None:
            whole_number(self.classes, "classes", 2, MOST_CLASSES)
            if self.heterogeneity != "mixture":
                raise InputError('classes counts the classes of a finite mixture. Add heterogeneity = "mixture".')

    def read(self, source: Source) -> Survey:
        return read_histories(source)

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        animals = with_observed(surveys.one_row_an_animal(survey), simulated)
        if survey.observed["lost"].values.any():
            study: Any = self.bind(survey)
            looked_for = study.looked_for(surveys.watched_of(animals))
            animals.observed["watched"] = Variable(("animal", "occasion"), looked_for)
        return histories_table(animals)

    def tables(self, survey: Survey) -> dict[str, pd.DataFrame]:
        return surveys.tables_by_group(survey, {"phi": self.phi, "p": self.p})

    def study(self, survey: Survey, priors: Priors) -> CJSStudy:
        intervals, survey = surveys.intervals_of(survey), surveys.one_row_an_animal(survey)
        captures, watched = survey.observed["captures"].values, surveys.watched_of(survey)
        following = Following.of(survey, captures > 0, watched)
        (first, removal, *_), followed, seen = following, following.followed, following.followed & watched[:, 1:]
        grid, occasions = surveys.cohort_grid(survey, first, "animal", "occasion"), survey.coords["occasion"]
        phi = Predictor.of("phi", self.phi, grid.cut("occasion", slice(None, -1)).where(followed), priors)
        p = Predictor.of("p", self.p, self._grid_of_p(grid, first, seen), priors)
        release = self._release(grid, following, priors)

        # In a simulation, an animal may escape the capture that removed it. It is followed while it has parameters.
        start, end = np.arange(len(occasions) - 1), surveys.last_of(watched)
        has_p = p.known if p.known.ndim == 2 else p.known.any(1)
        stranded = (start >= removal[:, None]) & ~(phi.known & (has_p | ~watched[:, 1:]))
        end = np.where(stranded.any(1), np.minimum(stranded.argmax(1), end), end)
        tried = (watched[:, 1:] & (start < end[:, None])) | (start < first[:, None])
        kinds = Kinds.of(len(captures), phi, p, release, tried)
        fields: dict[str, Any] = {
            "phi": kinds.predictor(phi),
            "p": kinds.predictor(p),
            "intervals": intervals,
            "watched": kinds.mask(tried),
            "shape": (len(start), len(kinds.examples)),
            "kind": kinds.of_row,
            "first": first.astype(np.int32),
            "removal": removal.astype(np.int32),
            "end": end.astype(np.int32),
        }
        observed = {"captures": captures, "lost": survey.observed["lost"].values}
        reports = survival.tally_labels(occasions)
        reports = {
            "marked_alive": Quantity({"time": occasions[1:]}, whole=True),
            "last_alive": Quantity({"animal": survey.coords["animal"]}, whole=True, role="unit"),
            **reports,
        }
        if p.known.ndim == 3:
            varies = heterogeneity_of(self.heterogeneity, self.classes or 2, p, len(start), priors)
            observed |= binding.distinct_rows(np.ones(len(captures)), *observed.values(), kinds.of_row)
            study = BetaStudy if self.heterogeneity == "beta" else VariedStudy
            return study(**fields, heterogeneity=varies, observed=observed, reports=varies.labels(p) | reports)
        if self.lambda_tau:
            groups = surveys.groups_of_rows(survey, {"phi": self.phi, "p": self.p})[0]
            fields["shares"] = _shares_of_kinds(groups.index, kinds, following).reshape(
                *Quantity(groups.axes).shape, *fields["shape"]
            )
            reports |= {"lambda": Quantity(groups.axes | {"time": occasions[:-1]})}
            reports |= {"tau": Quantity(groups.axes | {"time": occasions[1:]})}
        return CJSStudy(
            **fields,
            release=release and kinds.predictor(release),
            ridges=Ridges.of(phi, p, seen, 1 if intervals is None else intervals[-1, 0]),
            observed=observed,
            reports=reports,
        )

    def _grid_of_p(self, grid: Grid, first: np.ndarray, seen: np.ndarray) -> Grid:
        """On [animal, occasion], or on [animal, previous, occasion] for the models of varied.py."""
        is_trapped = bool(columns_of({"p": self.p}, {"previous": None})) and not columns_of(
            {"p": "~ previous"}, grid.columns
        )
        if not (is_trapped or self.heterogeneity):
            return grid.cut("occasion", slice(1, None)).where(seen)
        if self.release or self.lambda_tau:
            raise InputError(
                "release and lambda_tau are for the plain model. Remove them, or heterogeneity and previous."
            )
        survey = surveys.with_axis(grid.survey, "previous", ["missed", "caught"])
        grid = surveys.cohort_grid(survey, first, "animal", "previous", "occasion").with_axis("previous", "previous")
        # On the occasion after its marking, no animal was missed the time before.
        is_later = np.arange(seen.shape[1]) > first[:, None]
        return grid.cut("occasion", slice(1, None)).where(np.stack([seen & is_later, seen], 1))

    def _release(self, grid: Grid, following: Following, priors: Priors) -> Predictor | None:
        if self.release is None:
            return None
        time = np.arange(grid.shape[1])
        planned = following.watched & (time >= following.first[:, None])
        return binding.predictor(
            "release", self.release, grid, planned & (time <= following.stop[:, None]), planned, priors
        )


def _shares_of_kinds(group: np.ndarray, kinds: Kinds, following: Following) -> np.ndarray:
    """[group, interval, kind]: the shares among the group's marked animals, or among its first before any is marked."""
    earliest = np.full(group.max() + 1, following.first.max())
    np.minimum.at(earliest, group, following.first)
    counts = np.zeros((len(earliest), len(kinds.examples), following.marked.shape[1]))
    np.add.at(counts, (group, kinds.of_row), following.marked | (following.first == earliest[group])[:, None])
    return (counts / counts.sum(1, keepdims=True)).swapaxes(1, 2)
