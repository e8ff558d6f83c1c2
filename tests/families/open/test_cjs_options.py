"""Trap dependence, heterogeneity, releases, and lambda and tau in the CJS family."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.inference import runtime
from tests.families.open.test_cjs import FALSE_ALARM, bound, by_margins_and_by_filter, latent_draws, value_at
from tests.families.open.test_recovery import derived

pytestmark = pytest.mark.usefixtures("double")

TEXTS, LOST = ["1000", "1101", "10.0", "0110", "1010", "1100", "1000"], [0, 0, 0, 1, 0, 0, 0]
TABLE = pd.DataFrame({"ch": TEXTS, "lost": LOST})
PHI = np.array([0.8, 0.6, 0.7])


def by_death(text, lost, missed, caught):
    """The chance of the history with each last occasion alive."""
    first, last, chances = text.index("1"), text.rindex("1"), np.zeros(4)
    for death in [last] if lost else range(last, 4):
        chances[death] = PHI[first:death].prod() * (1 if lost or death == 3 else 1 - PHI[death])
        for at in range(first + 1, death + 1):
            p = caught if text[at - 1] == "1" else missed
            chances[death] *= {"1": p, "0": 1 - p, ".": 1}[text[at]]
    return chances


def shifted(history, effect):
    return by_death(*history, *expit(logit([0.3, 0.6]) + effect))


CASES = {
    None: ({}, lambda history: shifted(history, 0)),
    "mixture": (
        {"heterogeneity_gap": np.array([1.5]), "heterogeneity_share": np.array([0.7, 0.3])},
        lambda history: 0.7 * shifted(history, 0) + 0.3 * shifted(history, 1.5),
    ),
    "logit-normal": (
        {"heterogeneity_sd": 2.0},
        lambda history: (
            integrate.quad_vec(lambda z: np.exp(-z * z / 2) * shifted(history, 2 * z), -9, 9)[0] / np.sqrt(2 * np.pi)
        ),
    ),
    "beta": (
        {"p": 0.4, "heterogeneity_theta": 5.0},
        lambda history: integrate.quad_vec(lambda p: 12 * p * (1 - p) ** 2 * by_death(*history, p, p), 0, 1)[0],
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_likelihoods_and_deaths_match_sums_over_deaths_and_effects(kind):
    study = bound(je.CJS(phi="~ time", p="~ 1" if kind == "beta" else "~ previous", heterogeneity=kind), TABLE)
    params, count = {"phi": PHI, "p": np.array([0.3, 0.6])} | CASES[kind][0], 3000
    joint = np.array([CASES[kind][1](history) for history in zip(TEXTS, LOST, strict=True)])
    total, each = runtime.run(by_margins_and_by_filter, study, study.observed, params)
    np.testing.assert_allclose([total, *each], [np.log(joint.sum(1)).sum(), *np.log(joint.sum(1))], atol=1e-6)
    last = runtime.run(latent_draws, study, study.observed, params, np.arange(count))["last_alive"]
    low, high = stats.binom.interval(1 - FALSE_ALARM / joint.size, count, joint / joint.sum(1, keepdims=True))
    seen = (last[..., None] == np.arange(1, 5)).sum(0)
    assert np.all((low <= seen) & (seen <= high))


def test_a_covariate_of_each_animal_gives_the_plain_likelihood_when_nothing_else_varies():
    table = pd.concat([TABLE] * 2).assign(mass=np.arange(14.0))
    plain = value_at(bound(je.CJS(phi="~ mass"), table), phi_coef=[0.2, 0.1], p=0.4)
    assert value_at(
        bound(je.CJS(phi="~ mass", p="~ previous"), table), phi_coef=[0.2, 0.1], p=[0.4, 0.4]
    ) == pytest.approx(plain)


def test_the_likelihood_is_link_and_barkers_three_binomials():
    """Their equation 11.5: R of n with v, r of R with lambda, and m of T with tau."""
    table = TABLE.drop(index=2).assign(freq=[9, 4, 3, 5, 6, 2])
    model = je.CJS(phi="~ time", p="~ time", release="~ time", lambda_tau=True)
    study, counts = bound(model, table), model.tables(model.survey(table))["statistics"]
    gaps = []
    for phi, p, v in np.random.default_rng(0).uniform(0.2, 0.9, (3, 3, 4)):
        params = {"phi": phi[:3], "p": p[:3], "release": v}
        rates = runtime.run(derived, study, params)
        binomials = (
            stats.binom.logpmf(counts["R"], counts["n"], v).sum()
            + stats.binom.logpmf(counts["r"][:-1], counts["R"][:-1], rates["lambda"]).sum()
            + stats.binom.logpmf(counts["m"][1:-1], counts["T"][1:-1], rates["tau"][:-1]).sum()
        )
        gaps.append(value_at(study, **params) - binomials)
        assert rates["tau"][-1] == pytest.approx(1)
    np.testing.assert_allclose(gaps, gaps[0])


def test_the_whales_and_shearwaters_have_their_deviances(shared):
    whales = bound(je.CJS(heterogeneity="logit-normal"), shared / "data/humpback_photo_id/humpback_photo_id.csv")
    assert -2 * value_at(whales, phi=0.624852, p=0.377037, heterogeneity_sd=1.863095) == pytest.approx(
        306.2527, abs=1e-3
    )
    birds = bound(je.CJS(phi="~ C(age > 0)", p="~ previous"), shared / "data/corys_shearwater/corys_shearwater.csv")
    assert -2 * value_at(birds, phi=[0.755467, 0.869691], p=[0.461613, 0.790206]) == pytest.approx(2199.9564, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"heterogeneity": "beta", "p": "~ previous"}, "keeps one p"),
        ({"classes": 3}, "mixture"),
        ({"p": "~ previous", "lambda_tau": True}, "plain model"),
    ],
)
def test_options_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(je.InputError, match=message):
        bound(je.CJS(**settings), TABLE)
