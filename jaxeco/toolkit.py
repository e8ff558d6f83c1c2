"""What a family of your own is made from. docs/own-family.md shows how the pieces fit."""

from xarray import Variable

from jaxeco.data.files import main_table
from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.families.family import Family, formula, option
from jaxeco.families.site_counts import site_counts
from jaxeco.families.study import Study
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.grid import Grid
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.population import PopulationSize
from jaxeco.terms.predictor import IDENTITY, LOG, LOGIT, Predictor
from jaxeco.terms.priors import Priors

__all__ = [
    "IDENTITY",
    "LOG",
    "LOGIT",
    "Arrays",
    "Family",
    "Grid",
    "Parameter",
    "PopulationSize",
    "Predictor",
    "Priors",
    "Quantity",
    "Source",
    "Study",
    "Survey",
    "Variable",
    "formula",
    "main_table",
    "option",
    "site_counts",
    "static",
]
