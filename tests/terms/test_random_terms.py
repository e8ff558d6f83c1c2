"""Random slopes and spatial effects: their priors against the distributions that they claim, and their predictions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.experiments.truth import resolve_truth
from jaxeco.fitting.fit import as_fitted
from jaxeco.terms.formulas.new_rows import Rows, evaluate
from jaxeco.terms.formulas.parsing import parse_formula
from jaxeco.terms.formulas.slopes import correlations
from jaxeco.terms.priors.given import Priors
from tests.fits import birds, made_up

pytestmark = pytest.mark.usefixtures("double")


def placed_birds(sites=30):
    x, y = np.random.default_rng(1).random((2, sites))
    return birds(sites).assign(X=300_000 + 8000 * x, Y=5e6 + 5000 * y, cover=np.cos(np.arange(sites)))


def bound(psi, data=None, **settings):
    model = je.Occupancy(psi=psi, **settings)
    return model.bind(model.survey(placed_birds() if data is None else data))


def rows_of(study):
    return [row for name, quantity in study.parameters.items() for row in quantity.rows(name) if "_by_" not in row]


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("(1 + elev | route)", ["psi_sd[route]", "psi_sd[elev | route]", "psi_cor_route[Intercept, elev]"]),
        ("(scale(elev) || route)", ["psi_sd[route]", "psi_sd[scale(elev) | route]"]),
        ("(0 + elev | route)", ["psi_sd[elev | route]"]),
        ("(1 | route) + (0 + elev | route)", ["psi_sd[route]", "psi_sd[elev | route]"]),
        ("(0 + cover | route) + (elev - 1 | route)", ["psi_sd[cover | route]", "psi_sd[elev | route]"]),
        ("(1 | route/habitat)", ["psi_sd[route]", "psi_sd[route:habitat]"]),
        ("spatial(X, Y) + (1 | route)", ["psi_sd[spatial]", "psi_sd[route]", "psi_range"]),
    ],
)
def test_each_way_of_writing_a_random_term_has_its_rows_and_priors_that_bind_again(formula, rows):
    study = bound(f"~ {formula}")
    assert rows_of(study) == ["psi_coef[Intercept]", *rows, "p"]
    assert bound(f"~ {formula}", priors=study.priors).priors == study.priors


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(elev | route) + (cover | route)", "several random terms"),
        ("(1 + (1 | habitat) | route)", "plain terms"),
        ("(elev ||| route)", "not supported"),
        ("(elev | route + habitat)", "not supported"),
        ("(open(elev) | route)", "not a listed function"),
        ("elev * spatial(X, Y)", "term of its own"),
        ("spatial(X)", "two columns"),
        ("spatial(X, Y, basis=1)", "from 16"),
        ("spatial(X, Y) + spatial(Y, elev)", "one spatial effect"),
    ],
)
def test_random_terms_that_cannot_be_read_are_refused(formula, message):
    with pytest.raises(je.InputError, match=message):
        parse_formula(f"~ {formula}", "psi")


def test_effects_have_the_stated_covariance_and_enter_by_group():
    study = bound("~ (1 + elev + cover | route)")
    sd, pairs = np.array([0.8, 0.002, 1.5]), np.array([0.5, -0.3, 0.2])
    earlier, block = {"psi_sd": sd, "psi_cor_route": pairs}, study.psi.blocks[2]
    factor = jax.jit(jax.jacfwd(lambda free: block.constrain(free, earlier)[0][block.name].ravel()))(np.zeros(15))
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    np.testing.assert_allclose(factor @ factor.T, np.kron(np.eye(5), correlation * sd * sd[:, None]), atol=1e-12)

    data, effects = placed_birds(), np.arange(15).reshape(5, 3) * [0.1, 1e-4, -0.2]
    own = effects[data["route"].map("abcde".index)]
    found = study.psi.linear({"psi_coef": np.array([0.3]), "psi_by_route": effects})[..., study.kind].ravel()
    np.testing.assert_allclose(found, 0.3 + own[:, 0] + own[:, 1] * data["elev"] + own[:, 2] * data["cover"])


def test_the_density_of_several_correlations_is_the_lkj():
    block = correlations("r", list("abcd"), Priors({"r": "LKJ(4, 2.5)"}))

    def values(free):
        found, log_prior = block.constrain(free, {})
        return found["r"], (found["r"], log_prior)

    gaps = []
    for free in np.random.default_rng(0).normal(size=(3, 6)):
        jacobian, (pairs, log_prior) = jax.jit(jax.jacfwd(values, has_aux=True))(free)
        matrix = np.eye(4)
        matrix[np.triu_indices(4, 1)] = pairs
        kernel = 1.5 * np.linalg.slogdet(matrix + matrix.T - np.eye(4))[1]
        gaps.append(log_prior - np.linalg.slogdet(jacobian)[1] - kernel)
    np.testing.assert_allclose(gaps, gaps[0])


def test_a_default_prior_on_a_slope_follows_the_unit_of_its_covariate():
    data = placed_birds()
    metres, kilometres = (
        bound("~ (elev || route)", own).priors for own in (data, data.assign(elev=data["elev"] / 1000))
    )
    scales = [float(own["psi_sd[elev | route]"][11:-1]) for own in (metres, kilometres)]
    assert scales[1] == pytest.approx(1000 * scales[0], rel=1e-4)
    with pytest.raises(je.InputError, match="between -1 and 1"):
        resolve_truth({"psi_cor_route": 1.5}, bound("~ (elev | route)"))


def test_slopes_predict_for_known_omitted_and_new_groups():
    """The variance of a new group's line is compared at four standard errors: a false alarm in 15,000."""
    draws = {"psi_coef": [0.2], "psi_sd": [0.8, 0.5], "psi_cor_route": [-0.6], "psi_by_route": [0.3, -0.4]}
    fit = as_fitted(made_up(je.Occupancy(psi="~ (1 + cover | route)"), placed_birds(), 20_000, **draws))
    columns = {"cover": np.full(3, 2.0), "route": np.array(["b", None, "new"], object)}
    known, omitted, new = logit(evaluate(fit.study.psi, Rows(pd.DataFrame(index=range(3)), columns), fit.points())).T
    np.testing.assert_allclose([known, omitted], np.repeat([[0.2 + 0.3 - 0.8], [0.2]], 20_000, 1))
    assert new.var() == pytest.approx(0.64 + 1 - 2 * 0.6 * 0.8, rel=4 * np.sqrt(2 / 20_000))


def matern(distance, reach):
    scaled = np.sqrt(12) * distance / reach
    return (1 + scaled) * np.exp(-scaled)


@pytest.mark.parametrize(("share", "largest", "typical"), [(0.1, 0.09, 0.002), (0.25, 0.03, 0.001), (0.5, 0.24, 0.03)])
def test_the_field_has_the_matern_covariance_to_within_its_stated_error(share, largest, typical):
    data = placed_birds(300)
    field = bound("~ spatial(X, Y)", data).psi.blocks[2]
    sines, reach = field.sines([data["X"].to_numpy(), data["Y"].to_numpy()]), share * field.box.extent
    basis = (sines.across[:, None] * sines.up).reshape(-1, 300)
    error = (basis.T * field.variances(reach).ravel()) @ basis - matern(cdist(*[data[["X", "Y"]]] * 2), reach)
    assert np.abs(error).max() < largest
    assert np.abs(error).mean() < typical


def test_the_field_is_the_same_in_any_unit_and_sites_at_one_place_share_it():
    data = placed_birds()
    data.loc[1, ["X", "Y"]] = data.loc[0, ["X", "Y"]]
    north = 45 + (data["Y"] - (data["Y"].min() + data["Y"].max()) / 2) / 111_195
    degrees = data.assign(lon=data["X"] / 111_195 / np.cos(np.radians(45)), lat=north)

    @jax.jit
    def field(study):
        params, log_prior = study.constrain(np.sin(np.arange(study.size)), {}, {})
        return study.psi.linear(params)[..., study.kind].ravel(), log_prior

    metres = field(bound("~ spatial(X, Y)", data))
    assert metres[0][0] == metres[0][1]
    for other in (
        bound("~ spatial(X, Y)", data.assign(X=data["X"] / 1000, Y=data["Y"] / 1000)),
        bound("~ spatial(lon, lat)", degrees),
    ):
        np.testing.assert_allclose(np.append(*field(other)), np.append(*metres), atol=1e-3)


def test_a_field_predicts_its_fitted_value_at_a_site_and_its_whole_variance_far_away():
    data = placed_birds()
    fit = made_up(je.Occupancy(psi="~ spatial(X, Y, basis=30) + (1 | route)"), data, 2000, psi_range=2000, psi_sd=1.5)
    study, draws = as_fitted(fit).study, as_fitted(fit).points()
    fitted = jax.jit(jax.vmap(study.psi))(draws).mean(0)[..., study.kind].ravel()
    np.testing.assert_allclose(fit.predict("psi", data)["mean"], fitted)
    assert fit.predict("psi", data.iloc[[7]])["mean"].item() == pytest.approx(fitted[7])

    far = {"X": np.array([0.0]), "Y": np.array([5e6])}
    field = logit(evaluate(study.psi, Rows(pd.DataFrame(index=[0]), far), draws))[:, 0] - draws["psi_coef"][:, 0]
    assert stats.kstest(field, stats.norm(0, 1.5).cdf).pvalue > 1e-4
    assert fit.predict("psi", far)["outside_range"].item().startswith("X")
    with pytest.raises(je.InputError, match="no column X, Y"):
        fit.predict("psi", {"route": ["a"]})


def test_a_range_too_short_for_the_basis_is_told():
    study = bound("~ spatial(X, Y)")
    assert study.term_cautions({"psi_range": np.array([2000.0])}) == []
    assert study.term_cautions({"psi_range": np.array([200.0])})[0][0] == "coarse_field"


@pytest.mark.parametrize(
    "names", [("`a b`", "`a-b`"), ("`a b`", "a_b"), ("wind.speed", "`wind speed`"), ("x.1", "`1 x`"), ("from", "`a|b`")]
)
def test_names_that_differ_in_punctuation_keep_their_own_scale(names):
    data = placed_birds().rename(columns={"elev": names[0].strip("`"), "cover": names[1].strip("`")})
    fit = made_up(je.Occupancy(psi=f"~ scale({names[0]}) + scale({names[1]})"), data, 4, psi_coef=[0, 1, -2])
    assert list(fit.summary().index[1:3]) == [f"psi_coef[scale({name})]" for name in names]
    one, other = (stats.zscore(data[name.strip("`")], ddof=1) for name in names)
    np.testing.assert_allclose(fit.predict("psi", data)["mean"], expit(one - 2 * other))
