"""Species that occur together, as a log-linear model (Rota and others 2016, Methods Ecol. Evol. 7:1164-1173).

A site's state z says which species are present. A term A is a set of up to `order` species, and z_A is 1 where all of
them are present. Each term has its own linear predictors psi_A, gamma_A and epsilon_A.

    Pr(z)           is proportional to  exp sum_A psi_A z_A
    Pr(z' after z)  is proportional to  exp sum_A [ gamma_A (1 - z_A) z'_A + epsilon_A z_A (1 - z'_A) ]
    y[k, j]         ~ Bernoulli(z_k p[k, j]),  where p may depend on which other species are present

So gamma_A is for the set coming together, and epsilon_A for its breaking up. With `order = 1` they are the logits of
independent species' occupancy, colonisation and extinction. The 2 ** species states are summed out.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source, as_list
from jaxeco.data.survey import Survey
from jaxeco.data.tables.table import Table
from jaxeco.errors import InputError, whole_number
from jaxeco.families.sites.cooccurrence import binding as interactions
from jaxeco.families.sites.cooccurrence.binding import Formulas, Term
from jaxeco.families.sites.dynamic_occupancy import PARAMETERS
from jaxeco.families.sites.predictions import NewSites, Predictions, colonisation, extinction, presence
from jaxeco.families.sites.seasons import (
    Outlook,
    SeasonalStudy,
    check_projection,
    refuse_dynamics,
    with_skipped_seasons,
)
from jaxeco.families.sites.study import SiteFamily
from jaxeco.protocol.study import Study
from jaxeco.terms.blocks import Block
from jaxeco.terms.formulas.predictor import Predictor, parts_of
from jaxeco.terms.formulas.stacked import Stacked
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors

MOST_SPECIES, MOST_SPECIES_WITH_SEASONS = 10, 6
MOST_TERMS = 200
MOST_STATE_CELLS = 50_000_000


class Cooccurrence(SiteFamily):
    """Each formula serves every term, or is a table such as {"fox": "~ elev", "fox:hare": "~ 0"}.

    In `p`, a species' name is a factor for its presence. In `gamma` and `epsilon` it is for the season before.
    """

    name = "cooccurrence"
    design_keys: ClassVar = ("species", "seasons")

    psi: Formulas = "~ 1"
    gamma: Formulas | None = None
    epsilon: Formulas | None = None
    p: Formulas = "~ 1"
    order: int = 2
    project: int = 0

    def validate(self) -> None:
        whole_number(self.order, "order, the most species in one term,", 1)
        check_projection(self.project)
        for name in PARAMETERS:
            interactions.check_formulas(name, getattr(self, name))
        _refuse_many_species("[data] species", len(as_list(self.data.get("species"))), has_seasons=False)

    def read(self, source: Source) -> Survey:
        return with_skipped_seasons(read_detections(source, seasons=None, species=True))

    def study(self, survey: Survey, priors: Priors) -> Study:
        species, has_seasons = survey.coords.get("species", []), "season" in survey.coords
        if len(species) < 2:
            raise InputError(f'{survey.name} has one species, and this model needs more. Use family = "occupancy".')
        _refuse_many_species(survey.name, len(species), has_seasons)
        refuse_dynamics(survey, gamma=self.gamma, epsilon=self.epsilon, project=self.project)
        terms = interactions.terms_up_to(int(self.order), len(species))
        formulas = {
            name: interactions.formulas_by_term(
                name, getattr(self, name), terms[: len(species)] if name == "p" else terms, species
            )
            for name in (PARAMETERS if has_seasons else ("psi", "p"))
        }
        company = {name: interactions.company_in(name, own, survey) for name, own in formulas.items()}
        _refuse_too_large(survey, len(terms), len(company["p"]))
        predictors = {
            name: interactions.stacked_predictor(name, own, company[name], survey, priors)
            for name, own in formulas.items()
        }
        # Where p depends on the state, the visits of a detection matter too, and sites cannot be grouped.
        ungrouped: dict[str, Any] = {"most_kinds": 0} if company["p"] else {}
        return CooccurrenceStudy.over_seasons(
            survey,
            predictors,
            int(self.project),
            len(species),
            terms=tuple(terms),
            company=tuple(company.items()),
            **ungrouped,
        )

    def predictions(
        self, study: Any, survey: Survey, draws: Mapping[str, np.ndarray], new: Table, seed: int
    ) -> Predictions:
        sites = NewSites(study, survey, draws, new, seed)
        offered = sites.first_season(psi=presence)
        offered |= sites.expected(occupancy=presence, conditional_occupancy=_conditional)
        if study.gamma is not None:
            offered |= sites.expected(gamma=colonisation, epsilon=extinction)
        return Predictions(offered | sites.by_species("p") | sites.projection())


class CooccurrenceStudy(SeasonalStudy):
    terms: tuple[Term, ...] = static()
    company: tuple[tuple[str, Term], ...] = static()
    """For each parameter, the species whose presence its formulas use."""

    @property
    def holds(self) -> np.ndarray:
        """z_A [state, term]"""
        present = self.present
        return np.stack([present[:, term].prod(1) for term in self.terms], 1)

    def _combination(self, name: str) -> np.ndarray:
        """For each state, the combination of the parameter's company that is present."""
        company = list(dict(self.company)[name])
        return (self.present[:, company] @ 2 ** np.arange(len(company))).astype(np.int32)

    def _by_state(self, name: str, values: Array) -> Array:
        if not dict(self.company)[name]:
            return values[None]
        return values if len(values) == 1 else values[self._combination(name)]

    def chain(self, psi: Array, gamma: Array | None, epsilon: Array | None) -> tuple[Array, Array]:
        holds = self.holds
        initial = jax.nn.softmax(holds @ psi[0], 0)[:, None]
        if gamma is None or epsilon is None:
            return initial, jnp.zeros((0, len(holds), len(holds), 1, 1))
        # Given z, the next state is log-linear too: with gamma_A where z_A is 0, and with -epsilon_A where it is 1.
        gamma, epsilon = self._by_state("gamma", gamma), self._by_state("epsilon", epsilon)
        natural = jnp.where(holds[:, None, :, None] > 0, -epsilon, gamma)
        return initial, jax.nn.softmax(jnp.einsum("ba,ftan->tfbn", holds, natural), 2)[:, :, :, None]

    def emissions(self, if_present: Array, found: Any) -> Array:
        present = self.present
        if dict(self.company)["p"]:
            log_chance = (self._by_state("p", if_present) * present[:, None, :, None]).sum(2).swapaxes(0, 1)
        else:
            log_chance = jnp.einsum("sk,tkn->tsn", present, if_present)
        found_yet_absent = jnp.einsum("sk,tkn->tsn", 1 - present, found.astype(float))
        return jnp.where(found_yet_absent > 0, -jnp.inf, log_chance)[:, :, None]

    def p_given(self, params: Arrays, states: Array) -> Array:
        p = super().p_given(params, states)
        if not dict(self.company)["p"]:
            return p
        combination = jnp.asarray(self._combination("p"))[states] % len(p)
        return jnp.where(np.arange(len(p)).reshape(-1, 1, 1, 1, 1) == combination, p, 0).sum(0)

    # Marginal and conditional occupancy

    @property
    def _triples(self) -> list[tuple[int, int, int]]:
        """A species, another one, and whether that other is present."""
        species = range(self.together)
        return [(one, other, there) for one in species for other in species if one != other for there in (1, 0)]

    def conditional(self, states: Array) -> Array:
        """[season, condition, site], from the distribution of the states [season, state, 1, site]."""
        one, other, there = np.array(self._triples).T
        given = 1.0 * (self.present[:, other] == there)
        return ((given * self.present[:, one]).T @ states[:, :, 0]) / (given.T @ states[:, :, 0])

    @property
    def conditions(self) -> pd.DataFrame:
        names = self.coords["species"]
        rows = [(names[one], interactions.presence_levels(names[other])[there]) for one, other, there in self._triples]
        return pd.DataFrame(rows, columns=["species", "given"])

    def labels(self) -> dict[str, Quantity]:
        pairs = [", ".join(row) for row in self.conditions.to_numpy()]
        conditional = Quantity({"species:given": pairs, **self.over("season").axes})
        return super().labels() | {"conditional_occupancy": conditional}

    def averaged(self, outlook: Outlook, shares: Array) -> Arrays:
        at_a_random_site = (outlook.states * shares[:, None, :1]).sum(-1, keepdims=True)
        conditional = self.reported(self.conditional(at_a_random_site)[..., 0], "species", "season")
        return super().averaged(outlook, shares) | {"conditional_occupancy": conditional}

    # Parameters belong to the stacks, and not to the predictors within them

    @property
    def _stacks(self) -> list[Stacked]:
        return parts_of((self.psi, self.gamma, self.epsilon, self.detection.p), Stacked)

    @property
    def blocks(self) -> list[Block]:
        return [block for stack in self._stacks for block in stack.blocks]

    @property
    def predictors(self) -> dict[str, Predictor]:
        """They say which covariates are needed. None holds parameters of its own."""
        return {
            f"{part.name} of {stack.labels[first]}": part.replace(blocks=())
            for stack in self._stacks
            for part, first in zip(stack.parts, np.cumsum([0, *stack.lengths]), strict=False)
            if part is not None
        }


def _conditional(study: CooccurrenceStudy, outlook: Outlook) -> Array:
    return study.conditional(outlook.states)


def _refuse_many_species(source: str, count: int, has_seasons: bool) -> None:
    most = MOST_SPECIES_WITH_SEASONS if has_seasons else MOST_SPECIES
    if count > most:
        raise InputError(
            f"{source} has {count} species, past the limit of {most} for cooccurrence{' with seasons' * has_seasons}: "
            'each one doubles the states of a site. Choose fewer with species in [data], or use family = "community".'
        )


def _refuse_too_large(survey: Survey, terms: int, company: int) -> None:
    if terms > MOST_TERMS:
        raise InputError(f"order gives {terms:,} terms, past the limit of {MOST_TERMS}. Lower it.")
    species, seasons = survey.size("species"), len(survey.coords.get("season", "1"))
    by_state = survey.size("site") * seasons * 2**species * (2**species if seasons > 1 else species)
    cells = max(by_state, survey.observed["surveyed"].size * 2**company)
    if cells > MOST_STATE_CELLS:
        raise InputError(
            f"{survey.name}: summing over the states of {species} species takes {cells:,} cells, past the limit of "
            f'{MOST_STATE_CELLS:,}. Choose fewer species or seasons in [data], or use family = "community".'
        )
