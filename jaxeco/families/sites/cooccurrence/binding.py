"""Binding the formulas of a co-occurrence model: one for each species or set of species, with the others as terms."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from functools import partial

from xarray import Variable

from jaxeco.data.survey import Survey
from jaxeco.errors import InputError, choices
from jaxeco.families.sites.binding import grid_of, on_sites, with_axis_after
from jaxeco.families.sites.dynamics import binary_digits
from jaxeco.terms.formulas.grid import Grid, match_name
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.predictor import Predictor
from jaxeco.terms.formulas.stacked import MemberPriors, Stacked
from jaxeco.terms.priors.given import Priors

Formulas = str | Mapping[str, str]
Term = tuple[int, ...]


def _is_zero(formula: object) -> bool:
    return isinstance(formula, str) and re.fullmatch(r"\s*~?\s*0\s*", formula) is not None


def check_formulas(name: str, given: Formulas | None) -> None:
    if isinstance(given, Mapping):
        for key, formula in given.items():
            if not (_is_zero(formula) and ":" in str(key)):
                parse_formula(formula, f"{name} of {key}")
    elif given is not None:
        parse_formula(given, name)


def terms_up_to(order: int, species: int) -> list[Term]:
    return [term for size in range(1, min(order, species) + 1) for term in itertools.combinations(range(species), size)]


def formulas_by_term(name: str, given: Formulas, terms: Sequence[Term], species: list[str]) -> dict[Term, str]:
    """One formula serves every term. A table names some of them, in any order of their species."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(terms, given)
    named: dict[Term, str] = {}
    for key, formula in given.items():
        found = [match_name(part.strip(), species) for part in str(key).split(":")]
        term = tuple(sorted(-1 if each is None else species.index(each) for each in found))
        if term not in terms:
            beyond = " Raise order to include it." if name != "p" and min(term) >= 0 and term == (*{*term},) else ""
            labels = (label_of(each, species) for each in terms)
            raise InputError(
                f"{name} has a formula for {key!r}, which this model lacks.{beyond} {choices(key, labels)}"
            )
        if term in named:
            raise InputError(f"{name} has two formulas for {label_of(term, species)}. Keep one.")
        named[term] = formula
    return {term: named.get(term, "~ 1") for term in terms}


def label_of(term: Term, species: list[str]) -> str:
    return ":".join(species[index] for index in term)


def company_in(name: str, formulas: Mapping[Term, str], survey: Survey) -> Term:
    """The species whose presence the formulas use."""
    written = {
        column for text in formulas.values() if not _is_zero(text) for column in parse_formula(text, name).all_columns
    }
    species = survey.coords["species"]
    named = {match_name(column, species) for column in written if match_name(column, survey.covariates) is None}
    company = tuple(index for index, label in enumerate(species) if label in named)
    if company and name == "psi":
        raise InputError(
            f"The formula for psi uses the species {species[company[0]]}. Species bear on each other's occupancy "
            f"through the terms such as {label_of((0, 1), species)} that order sets. Take it out of the formula."
        )
    return company


def stacked_predictor(
    name: str, formulas: Mapping[Term, str], company: Term, survey: Survey, priors: Priors
) -> Stacked:
    """With `company`, the result has a first axis for each combination of those species present and absent."""
    species = survey.coords["species"]
    make = partial(Predictor.of, coefficients=name != "p")
    members = {}
    for term, formula in formulas.items():
        grid = grid_of(name, _as_one_species(survey, term, own_visits=name == "p"))
        grid = _with_company(grid, species, company, term) if company else grid
        label = label_of(term, species)
        members[label] = None if _is_zero(formula) else on_sites(name, formula, grid, MemberPriors(priors, label), make)
    return Stacked.of(members)


def _as_one_species(survey: Survey, term: Term, own_visits: bool) -> Survey:
    """A covariate that differs between species can serve a single species, and no set of them."""

    def own(variable: Variable) -> Variable:
        return variable.isel(species=term[0]) if "species" in variable.dims and len(term) == 1 else variable

    surveyed = survey.observed["surveyed"]
    return dataclasses.replace(
        survey,
        coords={axis: labels for axis, labels in survey.coords.items() if axis != "species"},
        observed={"surveyed": own(surveyed) if own_visits else surveyed.any("species")},
        covariates={name: own(variable) for name, variable in survey.covariates.items()},
    )


def presence_levels(species: str) -> list[str]:
    return [f"without {species}", f"with {species}"]


def _with_company(grid: Grid, species: list[str], company: Term, term: Term) -> Grid:
    """A term's own species are no covariates of it, so they get a single level, which adds no coefficient."""
    combinations = binary_digits(len(company))
    grid = with_axis_after(grid, "company", [str(number) for number in range(len(combinations))])
    for index, present in zip(company, combinations.T, strict=True):
        codes = Variable("company", [1] if index in term else present)
        grid = grid.with_factor(species[index], codes, presence_levels(species[index]))
    return grid
