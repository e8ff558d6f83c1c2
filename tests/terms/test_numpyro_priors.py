"""Each of NumPyro's distributions as a prior: stored without change, and a true density on the free coordinate."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform, SigmoidTransform
from scipy import stats

import jaxeco as je
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import PROBABILITY, Priors
from jaxeco.terms.priors.text import as_prior

pytestmark = pytest.mark.usefixtures("double")

SINGLE = {
    **{"AsymmetricLaplace": (0.7, 2, 1.5), "AsymmetricLaplaceQuantile": (0.7, 2, 0.3), "Beta": (2, 3), "Chi2": (3,)},
    **{"BetaProportion": (0.3, 5), "Cauchy": (1, 0.2), "Dagum": (2, 3, 1.5), "Exponential": (2,), "Gamma": (2, 3)},
    **{"DoublyTruncatedPowerLaw": (-2, 0.5, 3), "Gompertz": (2, 3), "Gumbel": (1, 2), "HalfCauchy": (2,)},
    **{"HalfNormal": (2,), "InverseGamma": (3, 2), "Kumaraswamy": (2, 3), "Laplace": (1, 2), "Levy": (0.5, 2)},
    **{"Logistic": (1, 2), "LogNormal": (1, 2), "LogUniform": (0.5, 3), "LowerTruncatedPowerLaw": (-3, 0.5)},
    **{"Normal": (1, 2), "Pareto": (0.5, 3), "RelaxedBernoulliLogits": (2, 0.3), "SoftLaplace": (1, 2)},
    **{"StudentT": (4, 1, 2), "Uniform": (0.5, 3), "VonMises": (0.5, 2), "Weibull": (2, 3)},
}
COMPOUND = {
    "truncated normal": lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=3.0),
    "truncated Cauchy": lambda: dist.TruncatedCauchy(1.0, 2.0, low=0.0),
    "folded": lambda: dist.FoldedDistribution(dist.StudentT(3.0, 1.0, 2.0)),
    "mixture": lambda: dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([0, 2.0]))),
    "general mixture": lambda: dist.MixtureGeneral(
        dist.Categorical(np.array([0.3, 0.7])), [dist.Normal(), dist.Laplace()]
    ),
}
TRANSFORMED = {
    "scaled beta": (lambda: (dist.Beta(2.0, 3.0), AffineTransform(0.2, 0.5)), (0.2, 0.7)),
    "reflected gamma": (lambda: (dist.Gamma(2.0, 2.0), AffineTransform(1.0, -1.0)), (-np.inf, 1)),
    "exp of uniform": (lambda: (dist.Uniform(-1.0, 0.0), ExpTransform()), (np.exp(-1), 1)),
    "squared beta": (lambda: (dist.Beta(2.0, 2.0), PowerTransform(2.0)), (0, 1)),
    "scaled logit-normal": (lambda: (dist.Normal(), [SigmoidTransform(), AffineTransform(0.0, 5.0)]), (0, 5)),
}


def made(name):
    if name in SINGLE:
        if not hasattr(dist, name):
            pytest.skip(f"This NumPyro has no {name}.")
        return getattr(dist, name)(*map(float, SINGLE[name]))
    return COMPOUND[name]() if name in COMPOUND else dist.TransformedDistribution(*TRANSFORMED[name][0]())


def block_of(prior, quantity=None, **options):
    """By way of the text, as a saved fit has it."""
    priors = Priors({"x": str(as_prior(prior, "x"))})
    return Parameter.of("x", priors, "Normal(0, 1)", quantity or Quantity(), **options)


@pytest.mark.parametrize(
    "name", [*TRANSFORMED, *(pytest.param(name, marks=pytest.mark.slow) for name in (*SINGLE, *COMPOUND))]
)
def test_the_free_coordinate_has_the_density_of_the_original(name):
    original = made(name)
    block, free = block_of(original), np.linspace(-2, 2, 9)

    @jax.jit
    @jax.vmap
    def both(free):
        (values, log_density), (slopes, _) = jax.jvp(lambda at: block.constrain(at[None], {}), (free,), (1.0,))
        return log_density, original.log_prob(values["x"]), slopes["x"]

    found, wanted, slopes = both(free)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, wanted + np.log(np.abs(slopes)), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_transformed_distribution_has_its_true_support(name):
    np.testing.assert_allclose(block_of(made(name)).supports[0], TRANSFORMED[name][1])


def test_a_transformed_prior_within_0_and_1_serves_a_probability_and_one_beyond_does_not():
    block_of(made("scaled beta"), allowed=PROBABILITY)
    with pytest.raises(je.InputError, match="reaches outside"):
        block_of(made("scaled logit-normal"), allowed=PROBABILITY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.MultivariateNormal(np.zeros(3), np.eye(3) + 0.5),
        lambda: dist.MultivariateStudentT(4.0, np.zeros(3), np.tril(np.ones((3, 3)))),
        lambda: dist.LowRankMultivariateNormal(np.zeros(3), np.ones((3, 1)), np.ones(3)),
        lambda: dist.GaussianRandomWalk(0.5, 3),
        lambda: dist.CAR(np.zeros(3), 0.5, 2.0, 1 - np.eye(3)),
    ],
)
def test_a_joint_prior_keeps_its_density(make):
    original, free = make(), np.array([0.3, -0.2, 1.1])
    values, log_density = block_of(original, Quantity({"i": list("abc")})).constrain(free, {})
    assert float(log_density) == pytest.approx(float(original.log_prob(values["x"])))


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (lambda: dist.Poisson(80.0), stats.poisson(80)),
        (lambda: dist.NegativeBinomial2(80.0, 4.0), stats.nbinom(4, 4 / 84)),
        (lambda: dist.GammaPoisson(4.0, 0.05), stats.nbinom(4, 4 / 84)),
        (lambda: dist.NegativeBinomialProbs(4.0, 0.75), stats.nbinom(4, 0.25)),
        (lambda: dist.NegativeBinomialLogits(4.0, 1.0), stats.nbinom(4, 1 / (1 + np.e))),
    ],
)
def test_a_population_size_takes_the_objects_of_its_priors(make, reference):
    size = je.toolkit.PopulationSize.of("N", Priors({"N": make()}))
    variance = size.first + (0 if size.kind == "Poisson" else size.first**2 / size.second)
    assert (size.first, variance) == pytest.approx((reference.mean(), reference.var()))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Delta(0.5)", r"single values.*\[fixed\]"),
        ("MixtureGeneral(Categorical([0.5, 0.5]), [Delta(0), Normal(0, 1)])", "single values"),
        ("FoldedDistribution(Uniform(-1, 2))", "can be folded"),
        ("TransformedDistribution(Normal(0, 1), PowerTransform(2))", "positive numbers"),
        ("MixtureSameFamily(Categorical([0.5, 0.5]), Uniform([0, 1], [2, 3]))", "support|one range"),
        ("Poisson(3)", "continuous"),
        *([("HurdleGamma(0.2, 2, 2)", "single values")] * hasattr(dist, "HurdleGamma")),
    ],
)
def test_what_has_no_density_that_can_be_trusted_is_refused(text, cause):
    with pytest.raises(je.InputError, match=cause):
        block_of(text)
