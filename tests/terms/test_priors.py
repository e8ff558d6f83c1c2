import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxeco.errors import InputError
from jaxeco.terms.blocks import Parameter
from jaxeco.terms.labels import Quantity
from jaxeco.terms.priors.given import PROBABILITY, Priors
from jaxeco.terms.priors.text import as_prior

THREE = Quantity({"time": ["1", "2", "3"]})
numbers = st.floats(allow_nan=False, allow_infinity=False)


@given(numbers, numbers, st.sampled_from(["Normal", "normal", "GAMMA", "Uniform", "HalfStudentT"]))
def test_a_prior_is_written_as_it_is_read(first, second, name):
    prior = as_prior(f" {name}({first!r},{second!r}) ", "x")
    assert [value for _, value in prior.arguments] == [first, second]
    assert as_prior(str(prior), "x") == prior


@given(st.text("Normal()[],.-+*=_ 01e'\"\\\x00:", max_size=30))
def test_any_text_is_a_prior_or_a_refusal(text):
    try:
        prior = as_prior(text, "x")
    except InputError as error:
        assert "prior on x" in str(error)
    else:
        assert as_prior(str(prior), "x") == prior


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getcwd()", "Normal(0, 1 + 1)", "Normal(0, open('f'))", "Normal(*[0, 1])", "Normal(0, 1e999)"],
)
def test_priors_are_never_evaluated(text):
    with pytest.raises(InputError, match="prior on x"):
        as_prior(text, "x")


@pytest.mark.parametrize(
    "built",
    [
        lambda: dist.Normal(0, 1.5).expand([3]).to_event(1),
        lambda: dist.Gamma(2.0, rate=0.1),
        lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0),
        lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0, high=3.0),
        lambda: dist.FoldedDistribution(dist.StudentT(2, 0, 5)),
        lambda: dist.TransformedDistribution(dist.Normal(0, 1), dist.transforms.SigmoidTransform()),
        lambda: dist.MultivariateNormal(jnp.zeros(3), jnp.eye(3) + 0.5),
    ],
)
def test_a_numpyro_distribution_is_stored_as_text_without_change(built):
    original, value = built(), np.array([0.2, 0.5, 0.7])
    again = as_prior(str(as_prior(original, "x")), "x").build()
    assert float(again.log_prob(value).sum()) == pytest.approx(float(original.log_prob(value).sum()), rel=1e-5)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"p": "Normal(0, 1)"}, "p_coef"),
        ({"p": "Beta(-1, 1)"}, "not valid"),
        ({"p": "Uniform(0.8, 0.2)"}, "not valid"),
        ({"p": "Poisson(3)"}, "continuous"),
        ({"p": "Flat"}, "continuous"),
        ({"p": "Beta([1, 2], 1)"}, "shape"),
        ({"p": "Beat(1, 1)"}, "Did you mean Beta"),
        ({"p": "Beta(1)"}, "Beta takes"),
        ({"p": 0.5}, "must be text"),
        ({"p[4]": "Beta(1, 1)"}, r"p\[3\]"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(priors, words):
    with pytest.raises(InputError, match=words):
        given = Priors(priors)
        Parameter.of("p", given, "Uniform(0, 1)", THREE, PROBABILITY)
        given.refuse_unused()


@pytest.mark.usefixtures("double")
def test_the_density_of_free_coordinates_is_the_prior_times_the_jacobian():
    mixed = Parameter.of("p", Priors({"p[2]": "Beta(2, 5)", "p[3]": "Uniform(0.2, 0.7)"}), "Normal(1, 2)", THREE)
    shares = Parameter.shares("p", Priors({"p": "Dirichlet([1, 2, 0.5])"}), THREE)
    oracles = [
        lambda p: stats.norm.logpdf(p[0], 1, 2) + stats.beta.logpdf(p[1], 2, 5) + np.log(2),
        lambda p: stats.dirichlet.logpdf(p, [1, 2, 0.5]),
    ]
    for block, oracle in zip((mixed, shares), oracles, strict=True):
        free = jnp.array([0.3, -2.0, 1.1])[: block.size]
        values, log_density = jax.jit(lambda free, block=block: block.constrain(free, {}))(free)
        jacobian = jax.jit(jax.jacfwd(lambda free, block=block: block.constrain(free, {})[0]["p"][: block.size]))(free)
        assert log_density == pytest.approx(oracle(np.asarray(values["p"])) + np.linalg.slogdet(jacobian)[1])
