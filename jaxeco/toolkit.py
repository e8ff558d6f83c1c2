"""What a family of your own is made from. docs/own-family.md shows how the pieces fit."""

from xarray import Variable

from jaxeco.data.source import Source
from jaxeco.data.survey import Survey
from jaxeco.data.tables.files import main_table
from jaxeco.families.sites.counts import site_counts
from jaxeco.protocol.family import Family, formula, option
from jaxeco.protocol.study import Study
from jaxeco.sums.population import PopulationSize
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.formulas.grid import Grid
from jaxeco.terms.formulas.predictor import IDENTITY, LOG, LOGIT, Predictor
from jaxeco.terms.labels import Quantity
from jaxeco.terms.node import Arrays, static
from jaxeco.terms.priors.given import Priors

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
