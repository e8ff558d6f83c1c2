"""The settings of a co-occurrence model, and the limits on its size."""

from typing import Any, ClassVar

from jax import Array

from jaxeco.data.source import as_list
from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, whole_number
from jaxeco.families.sites.binding import grid_of, on_sites
from jaxeco.families.sites.cooccurrence import binding as interactions
from jaxeco.families.sites.cooccurrence.binding import Formulas
from jaxeco.families.sites.cooccurrence.model import CooccurrenceStudy, PooledDetectionStudy
from jaxeco.families.sites.family import SeasonalFamily
from jaxeco.families.sites.predictions import NewSites, Offers, colonisation, extinction, presence
from jaxeco.families.sites.study import Outlook
from jaxeco.protocol.family import option
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.pooled import Pooled
from jaxeco.terms.priors.given import Priors

MOST_SPECIES, MOST_SPECIES_WITH_SEASONS = 10, 6
MOST_TERMS = 200
MOST_STATE_CELLS = 50_000_000


class Cooccurrence(SeasonalFamily):
    """Each formula serves every term, or is a table such as {"fox": "~ elev", "fox:hare": "~ 0"}.

    In `p`, a species' name is a factor for its presence. In `gamma` and `epsilon` it is for the season before.
    """

    name = "cooccurrence"
    meanings: ClassVar = {"psi": "the log odds of a species, or the log odds ratio of a set of them"}

    psi: Formulas = "~ 1"
    gamma: Formulas | None = None
    epsilon: Formulas | None = None
    p: Formulas = "~ 1"
    order: int = 2
    project: int = 0
    detection: str | None = option(None, "separate", "pooled")

    def validate(self) -> None:
        whole_number(self.order, "order, the most species in one term,", 1)
        super().validate()
        for name, given in {"psi": self.psi, "gamma": self.gamma, "epsilon": self.epsilon, "p": self.p}.items():
            interactions.check_formulas(name, given)
        _refuse_many_species("[data] species", len(as_list(self.data.get("species"))), has_seasons=False)

    def study(self, survey: Survey, priors: Priors) -> Study:
        given, species = self.formulas_for(survey), survey.coords["species"]
        _refuse_many_species(survey.name, len(species), "season" in survey.coords)
        terms = interactions.terms_up_to(int(self.order), len(species))
        formulas = {
            name: interactions.formulas_by_term(name, own, terms[: len(species)] if name == "p" else terms, species)
            for name, own in given.items()
        }
        company = {name: interactions.company_in(name, own, survey) for name, own in formulas.items()}
        _refuse_too_large(survey, len(terms), len(company["p"]))
        is_pooled = self.detection == "pooled"
        if is_pooled and (company["p"] or not isinstance(given["p"], str)):
            raise InputError(
                'detection = "pooled" gives all species the same terms, so p must be one formula that names no '
                "species. Simplify it, or remove detection."
            )
        predictors = {
            name: on_sites(name, given[name], grid_of(name, survey), priors, Pooled.over_species)
            if is_pooled and name == "p"
            else interactions.stacked_predictor(name, own, company[name], survey, priors)
            for name, own in formulas.items()
        }
        # Where p depends on the state, the visits of a detection matter too, and sites cannot be grouped.
        more: dict[str, Any] = {"most_kinds": 0} if company["p"] else {}
        more |= {"terms": tuple(terms), "company": tuple(company.items())}
        study = PooledDetectionStudy if is_pooled else CooccurrenceStudy
        return study.over_seasons(survey, predictors, int(self.project), len(species), **more)

    def offers(self, sites: NewSites) -> Offers:
        offered = sites.first_season(psi=presence)
        offered |= sites.expected(occupancy=presence, conditional_occupancy=_conditional)
        if sites.study.gamma is not None:
            offered |= sites.expected(gamma=colonisation, epsilon=extinction)
        return offered | sites.by_species("p")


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
