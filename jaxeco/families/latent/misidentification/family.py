"""The settings of the misidentification family, and how it reads its records."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxeco.data.layouts.histories.reader import blank_histories, read_histories
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.latent.chances import ByOccasion
from jaxeco.families.latent.counts import records_table, refuse_gaps_and_losses
from jaxeco.families.latent.misidentification import moves as ghost_moves
from jaxeco.families.latent.misidentification.model import MisidentificationStudy
from jaxeco.families.latent.misidentification.moves import GHOSTS
from jaxeco.protocol.family import Family, formula
from jaxeco.protocol.study import Study
from jaxeco.protocol.tallies import capture_labels
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class Misidentification(Family):
    """`p` and `alpha`, the chance that a capture is rightly identified, take `time` and covariates of the occasions."""

    name = "misidentification"
    layout = "histories"
    design_axes: ClassVar = {"occasions": "occasion"}

    p: str = formula()
    alpha: str = formula()

    def read(self, source: Source) -> Survey:
        survey = read_histories(source, timed=False)
        return dataclasses.replace(survey, facts=survey.facts | {"unit": "record"})

    def plan(self, design: Mapping[str, Any]) -> Survey:
        return blank_histories(design["occasions"])

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return records_table(survey, simulated)

    def study(self, survey: Survey, priors: Priors) -> Study:
        refuse_gaps_and_losses(survey)
        occasions = survey.coords["occasion"]
        return MisidentificationStudy(
            total=PopulationSize.of("N", priors),
            p=ByOccasion.of("p", self.p, survey, priors),
            alpha=ByOccasion.of("alpha", self.alpha, survey, priors),
            occasions=len(occasions),
            observed={name: survey.observed[name].values for name in ("captures", "freq")},
            reports={
                "ghosts": Quantity(whole=True),
                GHOSTS: Quantity({"time": occasions}, whole=True),
                **capture_labels(occasions, "records"),
            },
        )

    @staticmethod
    def latent_frequencies(fit: Any, draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """The latent table at evenly spaced draws of a fit: the columns chain, draw, history and freq.

        A history is text such as "0120". Those that no animal has in a draw are left out of it.
        """
        if GHOSTS not in fit.tree["posterior"]:
            raise InputError("This is no fit of the misidentification family, so it has no ghosts to place.")
        posterior, observed = fit.tree["posterior"], fit.tree["observed_data"]
        records = np.repeat(observed["captures"].values, observed["freq"].values, 0)
        sizes, ghosts = posterior["N"].values, posterior[GHOSTS].values
        generator = np.random.default_rng(whole_number(seed, "seed"))
        picks = np.linspace(0, sizes.size - 1, min(whole_number(draws, "draws", 1), sizes.size)).astype(int)
        rows = []
        for at in zip(*np.unravel_index(picks, sizes.shape), strict=True):
            table = ghost_moves.draw_latent_table(generator, records, int(sizes[at]), ghosts[at])
            rows += [(*at, *entry) for entry in sorted(table.items())]
        return pd.DataFrame(rows, columns=["chain", "draw", "history", "freq"])
