import jaxeco as je
from tests.examples import Example

FEW = {"N": "DiscreteUniform(0, 25)"}
EFFORT = {"occasions": 4, "covariates": {"effort": {"values": [1, 3, 2, 5], "by": "occasion"}}}
EXAMPLES = [
    Example("never", je.TwoSided(simultaneous="never", priors=FEW, design={"occasions": 4})),
    Example(
        "always-time",
        je.TwoSided(p="~ time", simultaneous="always", priors={"N": "DiscreteUniform(5, 25)"}, design={"occasions": 3}),
    ),
    Example(
        "sometimes-not-conjugate",
        je.TwoSided(
            p="~ effort",
            simultaneous="sometimes",
            priors={"N": "Poisson(20)", "side": "Dirichlet([3, 3, 2, 1])"},
            design=EFFORT,
        ),
    ),
]
PLANTED = (
    je.TwoSided(priors=FEW | {"side": "Dirichlet([1, 1, 20])"}, design={"occasions": 4}),
    je.TwoSided(priors=FEW | {"side": "Dirichlet([20, 20, 1])"}),
)

# The likelihood is that of the data and the hidden matching together, and records are not independent units.
enumerated = None  # test_likelihood_sums_to_that_of_every_latent_table
outcomes = None  # test_chain_matches_enumeration
