"""A latent multinomial that the user declares, and how it reads its counts."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layouts.counts import LAYOUT, counts_survey, read_counts
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, listing
from jaxeco.families.latent.latent_multinomial import markov_bases
from jaxeco.families.latent.latent_multinomial.declaration import (
    Declaration,
    parameter_blocks,
    refuse_bad_probabilities,
)
from jaxeco.families.latent.latent_multinomial.model import LatentMultinomialStudy
from jaxeco.families.latent.latent_multinomial.moves import Moves
from jaxeco.protocol.family import Family
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays
from jaxeco.terms.priors.given import Priors


class LatentMultinomial(Family):
    """The parameters are whatever `priors` names besides N.

    probabilities  A JAX function from a dict of the parameters to the probability of each latent cell.
    matrix         A: a row for each latent cell and a column for each recorded count. A DataFrame labels both.
    shapes         The shapes of the parameters that are arrays, where their priors do not say.
    moves          A row for each move of the latent table, with moves @ A = 0. Left out, they are derived.
    """

    name = "latent_multinomial"
    layout = LAYOUT
    calls_user_code = True

    probabilities: Callable[[Arrays], Array] | None = None
    matrix: Any = None
    shapes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    moves: Any = None

    def validate(self) -> None:
        if not callable(self.probabilities):
            raise InputError("probabilities must be a Python function from the parameters to the cells' probabilities.")
        object.__setattr__(self, "_declared", Declaration.of(self.matrix, self.moves))

    @property
    def _declaration(self) -> Declaration:
        return vars(self)["_declared"]

    def settings(self) -> dict[str, Any]:
        function = getattr(self.probabilities, "__qualname__", type(self.probabilities).__name__)
        return super().settings() | {"probabilities": function, "matrix": self._declaration.matrix.tolist()}

    def read(self, source: Source) -> Survey:
        return read_counts(source, self._declaration.records)

    @property
    def design_names(self) -> list[str]:
        return []

    def survey_to_simulate(self, given: Any = None, changes: Mapping[str, Any] | None = None) -> Survey:
        """The matrix is the whole design."""
        is_design = isinstance(given, Mapping) and "file" not in given
        for key in {**self.design, **(given if is_design else {}), **(changes or {})}:
            raise InputError(f"[design] has no key {key!r} in this family: the matrix is the design. Remove it.")
        records = self._declaration.records
        return counts_survey("the design", records, np.zeros(len(records), np.int64))

    def as_table(self, survey: Survey, simulated: Arrays) -> pd.DataFrame:
        return pd.DataFrame({"record": survey.coords["count"], "count": np.asarray(simulated["counts"], np.int64)})

    def study(self, survey: Survey, priors: Priors) -> Study:
        declared, counts = self._declaration, survey.observed["counts"].values
        assert self.probabilities is not None
        blocks = parameter_blocks(priors, self.shapes)
        refuse_bad_probabilities(self.probabilities, blocks, declared.cells)
        start = markov_bases.smallest_table(declared.recorded_rows, counts)
        if start is None:
            raise InputError(
                f"{survey.name}: no latent table of whole numbers gives the counts {listing(counts)}. Check them, "
                "and that they are in the order of the matrix's columns."
            )
        return LatentMultinomialStudy(
            total=PopulationSize.of("N", priors),
            unknowns=blocks,
            matrix=declared.matrix.astype(float),
            solver=declared.solver,
            moves=Moves.of(declared.moves),
            probabilities=self.probabilities,
            recorded=tuple(bool(row.any()) for row in declared.matrix),
            declared=declared,
            observed={"counts": counts, "start": start},
            reports={
                "latent": Quantity({"cell": declared.cells}, whole=True),
                "recorded counts": Quantity({"record": declared.records}, role="tally"),
            },
        )
