import jaxeco as je
from tests.examples import Example

EFFORT = {"occasions": 4, "covariates": {"effort": {"values": [1, 3, 2, 5], "by": "occasion"}}}
EXAMPLES = [
    Example("time", je.Misidentification(p="~ time", priors={"N": "DiscreteUniform(0, 60)"}, design={"occasions": 4})),
    Example(
        "alpha-by-time",
        je.Misidentification(
            alpha="~ time", priors={"N": "NegativeBinomial2(30, 5)", "alpha": "Beta(6, 2)"}, design={"occasions": 3}
        ),
    ),
    Example(
        "not-conjugate",
        je.Misidentification(p="~ effort", priors={"N": "Poisson(40)", "alpha": "Uniform(0.5, 1)"}, design=EFFORT),
    ),
]
PLANTED = (
    je.Misidentification(priors={"N": "DiscreteUniform(0, 60)"}, design={"occasions": 4}),
    je.Closed(priors={"N": "DiscreteUniform(0, 300)"}),
)

# The likelihood is that of the data and the hidden ghosts together, and records are not independent units.
enumerated = None  # test_likelihood_sums_to_that_of_every_latent_table
outcomes = None  # test_likelihood_matches_the_exact_table
