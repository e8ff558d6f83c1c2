"""The settings of a community model."""

from jaxeco.data.survey import Survey
from jaxeco.families.sites.binding import grid_of, on_sites
from jaxeco.families.sites.community.model import CommunityStudy, DynamicCommunityStudy
from jaxeco.families.sites.family import SeasonalFamily
from jaxeco.families.sites.predictions import NewSites, Offers, presence, richness
from jaxeco.protocol.family import formula
from jaxeco.protocol.study import Study
from jaxeco.terms.formulas.pooled import Pooled
from jaxeco.terms.priors.given import Priors


class Community(SeasonalFamily):
    """The formulas are those of `Occupancy` or, with seasons, of `DynamicOccupancy`. Every species gets each term."""

    name = "community"

    psi: str = formula()
    gamma: str | None = formula(None)
    epsilon: str | None = formula(None)
    p: str = formula()
    project: int = 0

    def study(self, survey: Survey, priors: Priors) -> Study:
        predictors = {
            name: on_sites(name, text, grid_of(name, survey), priors, Pooled.over_species)
            for name, text in self.formulas_for(survey).items()
        }
        if "season" in survey.coords:
            return DynamicCommunityStudy.over_seasons(survey, predictors, int(self.project))
        return CommunityStudy.of(survey, predictors)

    def offers(self, sites: NewSites) -> Offers:
        return sites.by_species(*sites.study.formulas) | sites.expected(occupancy=presence, richness=richness)
