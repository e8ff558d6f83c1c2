"""Closed populations: every likelihood against a direct one in NumPy, and what is refused."""

import math
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import betaln, expit, log_expit, logsumexp

import jaxeco as je
from jaxeco.errors import InputError
from jaxeco.families.closed.histories import bucket
from jaxeco.inference import runtime
from tests.examples.closed import all_histories

pytestmark = pytest.mark.usefixtures("double")


def bound(model, data):
    return model.bind(model.survey(data))


def scores(study, observed, params):
    data = study.prepare(observed)
    return study.log_likelihood(params, data), *study.pointwise(params, data), study.estimates(params, data)


def evaluate(study, **params):
    """The log-likelihood, each row's log-probability given that it was seen, and the estimate of N."""
    params = {name: np.array(value, float) for name, value in params.items()}
    total, each, weight, estimates = runtime.run(scores, study, study.observed, params)
    return total, each[weight > 0], estimates["N"][0]


def captures(table):
    return table.filter(regex=r"^y\d").to_numpy()


def log_history(y, logit, at_risk=1):
    return (at_risk * np.where(y, log_expit(logit), log_expit(-logit))).sum(-1)


def mice(count=30):
    generator = np.random.default_rng(0)
    table = all_histories(4).sample(count, replace=True, random_state=0).reset_index(drop=True)
    return table.assign(sex=np.resize(["F", "M", "M"], count), weight=generator.normal(20, 4, count))


@cache
def staircases(occasions):
    y = np.vstack([np.tri(occasions), np.tri(occasions)[:, ::-1]]).astype(int)
    return y, bound(je.Closed(p="~ behaviour", heterogeneity="logit-normal"), y)


@given(st.floats(-4, 3), st.floats(-2, 2), st.floats(0.01, 5), st.sampled_from([6, 20]))
def test_logit_normal_quadrature_holds_up_to_an_sd_of_five(first, change, sd, occasions):
    y, study = staircases(occasions)
    with jax.enable_x64(True):
        total, each, _ = evaluate(study, p=expit([first, first + change]), heterogeneity_sd=sd)
    z = np.linspace(-10, 10, 801)
    rows = np.vstack([np.zeros(occasions), y])
    logit = first + change * (np.cumsum(rows, 1) > rows) + sd * z[:, None, None]
    exact = logsumexp(log_history(rows, logit) + stats.norm.logpdf(z)[:, None], 0) + np.log(z[1] - z[0])
    exact = exact[1:] - np.log(-np.expm1(exact[0]))
    # Histories rarer than one in a million come from effects beyond the nodes' reach.
    np.testing.assert_allclose(each[exact > -14], exact[exact > -14], atol=2e-3)
    assert total == pytest.approx(each.sum(), abs=1e-7)


def test_groups_removals_and_untrapped_occasions_under_beta_heterogeneity():
    table = mice().assign(lost=np.resize([0, 0, 0, 1], 30)).astype({"y4": float})
    table.loc[table["sex"] == "F", ["y1", "y4"]] = [1, np.nan]
    table.loc[1, ["y1", "y2", "y4"]] = [1, np.nan, 1]
    study = bound(je.Closed(p="~ sex", heterogeneity="beta", groups="sex"), table)
    total, each, sizes = evaluate(study, p=[0.2, 0.5], heterogeneity_theta=3)
    y, male = np.nan_to_num(captures(table)), (table["sex"] == "M").to_numpy()
    gone = table[["lost"]].to_numpy() * (np.cumsum(y[:, ::-1], 1)[:, ::-1] == 0)
    trials, a = (~np.isnan(captures(table)) & (gone == 0)).sum(1), 3 * np.where(male, 0.5, 0.2)
    seen = 1 - np.exp(betaln(a, 3 - a + np.where(male, 4, 3)) - betaln(a, 3 - a))
    exact = betaln(a + y.sum(1), 3 - a + trials - y.sum(1)) - betaln(a, 3 - a) - np.log(seen)
    np.testing.assert_allclose(each, exact)
    assert total == pytest.approx(exact.sum())
    np.testing.assert_allclose(sizes, np.bincount(male, 1 / seen))
    assert study.quantities()["N"].rows("N") == ["N[F]", "N[M]"]


def test_covariates_of_unseen_animals_are_integrated_out():
    table = mice()
    model = je.Closed(p="~ behaviour + sex + I(weight ** 3 / 8000)", covariates={"sex": "~ 1", "weight": "~ sex"})
    coefficients = [-2.5, 0.4, -0.5, 1.1]
    total, each, size = evaluate(
        bound(model, table), p_coef=coefficients, sex_is_M=0.4, weight_mean=[17, 21], weight_sd=3.5
    )

    def joint(y, male, weight):
        logit = -2.5 + 0.4 * (np.cumsum(y, -1) > y) + (-0.5 * male + 1.1 * weight**3 / 8000)[..., None]
        return log_history(y, logit) + np.log(np.where(male, 0.4, 0.6)) + stats.norm.logpdf(weight, 17 + 4 * male, 3.5)

    weights = np.linspace(-20, 60, 8001)
    seen = 1 - np.exp(joint(np.zeros(4), np.array([[0], [1]]), weights)).sum() * 0.01
    exact = joint(captures(table), (table["sex"] == "M").to_numpy(), table["weight"].to_numpy()) - np.log(seen)
    np.testing.assert_allclose(each, exact, atol=1e-6)
    assert (total, size) == pytest.approx((exact.sum(), 30 / seen), abs=1e-4)


def test_conditional_likelihood_reproduces_the_published_deer_mice(shared):
    """Yee, Stoklosa and Huggins's Mbh: -2 log L = 279.08 and N = 47.1, at estimates printed to two decimals."""
    from scipy.optimize import minimize

    model = je.Closed(p="~ behaviour + weight + sex + age", conditional=True)
    study = bound(model, shared / "data/deer_mice/deer_mice.csv")
    best = minimize(lambda coefficients: -evaluate(study, p_coef=coefficients)[0], np.zeros(5))
    assert 2 * best.fun == pytest.approx(279.089, abs=0.005)
    assert evaluate(study, p_coef=best.x)[2] == pytest.approx(47.144, abs=0.05)


def simulated_scores(truth, fitted, key):
    observed = truth.simulate(key, truth.draw_prior(key, {"N": 40.0}))[0]
    return observed, scores(fitted, observed, {"p_coef": np.array([-2.0, 0.1])})


def test_a_conditional_model_reads_the_covariates_of_another_models_animals():
    truth = bound(je.Closed(p="~ weight", covariates={"weight": "~ 1"}), mice()).ready_to_simulate({"N": np.array(40)})
    fitted = bound(je.Closed(p="~ weight", conditional=True), mice())
    observed, (_, each, weight, _) = runtime.run(simulated_scores, truth, fitted, jax.random.key(0))
    (part,) = truth.covariates.parts
    logit = -2 + 0.1 * np.clip(observed[part.key], *part.points[[0, -1]])[:, None]
    exact = log_history(observed["captures"], logit) - np.log1p(-(expit(-logit[:, 0]) ** 4))
    assert weight.any()
    np.testing.assert_allclose(each[weight > 0], exact[weight > 0])
    with pytest.raises(InputError, match="does not draw it"):
        fitted.prepare({"captures": observed["captures"], "freq": observed["freq"]})


def log_posterior(study, observed, position):
    data = study.prepare(observed)
    params, log_prior = study.constrain(position, {}, data)
    return log_prior + study.log_likelihood(params, data), study.estimates(params, data)["N"][0]


def test_default_priors_do_not_depend_on_a_covariates_units():
    model, table = je.Closed(p="~ weight", covariates={"sex": "~ 1", "weight": "~ C(sex, contr.sum) + 1"}), mice()
    studies = bound(model, table), bound(model, table.assign(weight=table["weight"] * 1000 + 273))
    position = np.linspace(-0.8, 0.6, studies[0].size)
    grams, other = (runtime.run(log_posterior, study, study.observed, position) for study in studies)
    np.testing.assert_allclose(other, (grams[0] - 30 * math.log(1000), grams[1]))


def test_data_sets_of_like_size_have_one_shape():
    shapes = [jax.tree.map(np.shape, bound(je.Closed(), mice(count)).observed) for count in (5, 30, 64)]
    assert shapes[0] == shapes[1] == shapes[2]
    assert all(rows <= bucket(rows) <= 1.5 * rows for rows in range(257, 5000))


def test_heterogeneity_warns_of_the_prior_with_the_right_figures():
    """N = 100 + 1000 / theta, so halving the prior's scale, from which theta is drawn, doubles the second part."""
    study = bound(je.Closed(heterogeneity="beta", priors={"heterogeneity_theta": "LogNormal(0, 1)"}), mice())
    theta = stats.lognorm.ppf((np.arange(40_000) + 0.5) / 40_000, 1).reshape(4, -1)
    ((code, message),) = study.cautions({"heterogeneity_theta": theta, "N": np.round(10 + 100 / theta)})
    assert code == "prior_sensitive"
    assert all(words in message for words in ("of 110 ", "about 210 ", "and 60 ", "mixing distribution"))
    assert not study.cautions({"heterogeneity_theta": theta, "N": np.full(theta.shape, 31)})
    assert not bound(je.Closed(), mice()).cautions({"N": np.round(100 + 10 / theta)})


@pytest.mark.parametrize("family", [je.Closed, je.Loglinear])
@pytest.mark.parametrize(("recaptures", "codes"), [(0, ["prior_sensitive"]), (1, ["prior_sensitive"]), (3, [])])
def test_a_total_with_no_finite_variance_is_warned_of(family, recaptures, codes):
    """With few recaptures in M0, 1 / N is close to a gamma variable whose shape is one more than their number."""
    sizes = stats.invgamma.ppf((np.arange(4000) + 0.5) / 4000, recaptures + 1, scale=400).reshape(4, -1)
    assert [code for code, _ in bound(family(), mice()).cautions({"N": sizes})] == codes


def test_a_count_covariate_is_summed_over_its_values():
    table = mice().assign(size=np.resize([1, 2, 1, 5], 30))
    model = je.Closed(p="~ log(size)", covariates={"size": {"distribution": "count"}})
    total, each, _ = evaluate(bound(model, table), p_coef=[-1, 0.5], size_excess=1, size_concentration=4)

    def joint(y, size):
        return log_history(y, -1 + 0.5 * np.log(size)[:, None]) + stats.nbinom.logpmf(size - 1, 4, 0.8)

    seen = 1 - np.exp(joint(np.zeros(4), np.arange(1, 200))).sum()
    exact = joint(captures(table), table["size"].to_numpy()) - np.log(seen)
    np.testing.assert_allclose(each, exact)
    assert total == pytest.approx(exact.sum())


@pytest.mark.slow
def test_deer_mice_give_the_books_answer(shared):
    """Link and Barker have a mode of 39 and [38, 43], from a transcription that differs in a few values."""
    fit = je.fit(shared / "cases/deer_mice.toml", quiet=True)
    size = fit.summary().loc["N"]
    assert size["mode"] in (39, 40)
    assert size["hdi_low"] == 38 and 43 <= size["hdi_high"] <= 46 and size["hdi_mass"] >= 0.95
    assert not fit.warnings


def test_simulated_tables_read_back_with_groups_covariates_and_removals():
    design = {"occasions": 4, "losses": 0.3, "covariates": {"sex": ["F", "M"], "weight": "Normal(20, 4)"}}
    truth = {"N[F]": 300, "N[M]": 100, "p": 0.9, "weight_mean[F]": 15, "weight_mean[M]": 25, "weight_sd": 2}
    model = je.Closed(groups="sex", covariates={"weight": "~ sex"}, design=design, truth=truth)
    table = model.simulate()
    assert list(bound(model, table).seen) == list(table["sex"].value_counts()[["F", "M"]])
    assert 295 <= (table["sex"] == "F").sum() <= 300
    # Each bound is five standard errors.
    np.testing.assert_allclose(table.groupby("sex")["weight"].mean(), [15, 25], atol=1)
    assert table["lost"].sum() / captures(table).sum() == pytest.approx(0.3, abs=0.075)


def gap_before_first_capture():
    table = mice().astype({"y1": float})
    table.loc[table["y1"].idxmin(), "y1"] = np.nan
    return table


@pytest.mark.parametrize(
    ("settings", "table", "words"),
    [
        ({"p": "~ weight"}, mice, "unknown for the animals never caught.*conditional = true"),
        ({"covariates": {"weight": "~ sex", "sex": "~ 1"}}, mice, "no model above it"),
        ({"covariates": {"wieght": "~ 1"}}, mice, "Did you mean weight"),
        ({"covariates": {"weight": {"distribution": "count"}}}, mice, "row 1.*whole number"),
        ({"covariates": {"weight": {"distribution": "gamma"}}}, mice, "cannot be 'gamma'"),
        ({"covariates": {"weight": "~ 1"}}, lambda: mice().assign(weight=[np.nan, *range(29)]), "weight is missing"),
        ({"covariates": {"weight": "~ 1"}}, lambda: mice().assign(weight=3), "the same weight"),
        (
            {"p": "~ log(weight)", "covariates": {"weight": "~ 1"}},
            lambda: mice().eval("weight = weight - 9"),
            "lognormal",
        ),
        ({"p": "~ (weight || time)", "covariates": {"weight": "~ 1"}}, mice, "random slope.*on weight"),
        ({"p": "~ time", "heterogeneity": "beta"}, mice, "cannot vary with time"),
        ({"classes": 3}, mice, "mixture"),
        ({"heterogeneity": "mixture", "classes": 1}, mice, "from 2 to 10"),
        ({"conditional": True, "priors": {"N": "Flat"}}, mice, "no prior on it"),
        ({"groups": "sex", "covariates": {"sex": "~ 1"}}, mice, "gives the groups"),
        ({"groups": "sex", "priors": {"N": "DiscreteUniform(0, 15)"}}, mice, r"N\[M\] stops at 15.*at least 20"),
        ({}, gap_before_first_capture, "blank before this animal's first capture"),
    ],
)
def test_refusals(settings, table, words):
    with pytest.raises(InputError, match=words):
        je.Closed(**settings).fit(table(), quiet=True)


def test_a_gap_in_an_unused_column_has_no_effect():
    tables = mice(), mice().assign(weight=pd.NA)
    first, second = (bound(je.Closed(groups="sex"), table).observed for table in tables)
    np.testing.assert_equal(first, second)
