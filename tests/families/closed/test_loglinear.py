"""Log-linear models: the forms of Mt and Mb, what cannot identify N, and the average over interactions."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logsumexp, softmax

import jaxeco as je
from jaxeco.checks.identifiability import _on_flat_directions
from jaxeco.errors import InputError
from tests.examples.closed import all_histories
from tests.families.closed.test_closed import bound, captures, evaluate

pytestmark = pytest.mark.usefixtures("double")
TABLE = all_histories(3).assign(freq=[60, 50, 12, 70, 22, 30, 9])


@cache
def both_families():
    return bound(je.Loglinear(cells="~ y1 + y2 + y3 + behaviour"), TABLE), bound(
        je.Closed(p="~ 0 + time + behaviour"), TABLE
    )


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4))
def test_time_and_behaviour_are_those_of_the_closed_family(coefficients):
    with jax.enable_x64(True):
        lists = evaluate(both_families()[0], cells_coef=coefficients)
        closed = evaluate(both_families()[1], p_coef=coefficients)
    for one, other in zip(lists, closed, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-8)


def test_fifteen_lists_are_independent_by_default_and_sixteen_are_refused():
    logit = np.linspace(-4, -1, 15)
    study = bound(je.Loglinear(), np.eye(15, dtype=int))
    assert evaluate(study, cells_coef=logit)[2] == pytest.approx(15 / (1 - expit(-logit).prod()))
    with pytest.raises(InputError, match="16 lists"):
        bound(je.Loglinear(), np.eye(16, dtype=int))


@pytest.mark.parametrize(
    ("cells", "identified"),
    [("~ (y1 + y2 + y3) ** 2 - y1:y3 - y2:y3", True), ("~ y1 + y2 + y3 + C(captures)", False), ("~ y1*y2*y3", False)],
)
def test_a_model_that_cannot_identify_the_total_says_so(cells, identified):
    study = bound(je.Loglinear(cells=cells), TABLE)
    every = np.arange(study.size)
    flagged = _on_flat_directions(study, np.linspace(-0.5, 0.4, study.size), {}, np.ones(study.size), every)
    assert ("N" not in flagged) == study.cells.identifies_total(every >= 0) == identified


def exact_evidence(columns, generator, count=40_000):
    """By importance sampling from a wide t, under Normal(0, 1) and 1 / N: the log evidence, and the mean of N."""

    def log_joint(coefficients):
        return log_softmax(coefficients @ columns, -1) @ TABLE["freq"].to_numpy() + stats.norm.logpdf(coefficients).sum(
            -1
        )

    mode = minimize(lambda coefficients: -log_joint(coefficients), np.zeros(len(columns))).x
    shares = softmax(mode @ columns)
    information = 253 * np.cov(columns, aweights=shares, ddof=0) + np.eye(len(mode))
    proposal = stats.multivariate_t(mode, np.linalg.inv(information), df=10, seed=generator)
    drawn = proposal.rvs(count)
    log_weights = log_joint(drawn) - proposal.logpdf(drawn)
    sizes = 253 * (1 + np.exp(-logsumexp(drawn @ columns, 1)))
    return logsumexp(log_weights) - np.log(count), softmax(log_weights) @ sizes


@pytest.mark.slow
def test_select_matches_the_sum_over_hierarchical_models():
    """Five comparisons at 4.3 standard errors: a false alarm once in 10,000. The sum's own error is ten times less."""
    y1, y2, y3 = captures(TABLE).T
    interactions = np.array([y1 * y2, y1 * y3, y2 * y3, y1 * y2 * y3])
    models = np.array([(*pairs, 0) for pairs in itertools.product([0, 1], repeat=3)] + [(1, 1, 1, 1)])
    generator = np.random.default_rng(0)
    results = [exact_evidence(np.vstack([y1, y2, y3, interactions[model > 0]]), generator) for model in models]
    evidence, sizes = np.array(results).T
    chances = softmax(evidence + np.log(np.where(models[:, :3].all(1), 1 / 16, 1 / 8)))
    model = je.Loglinear(cells="~ y1 * y2 * y3", select=True, priors={"cells_coef": "Normal(0, 1)"})
    with pytest.warns(je.InferenceWarning, match="not_identified"):
        fit = model.fit(TABLE, quiet=True)
    rows = fit.summary().loc[["included[y1:y2]", "included[y1:y3]", "included[y2:y3]", "included[y1:y2:y3]", "N"]]
    assert np.all(np.abs(rows["mean"] - [*chances @ models, chances @ sizes]) < 4.3 * rows["mcse"])
    assert [caution.code for caution in fit.warnings] == ["not_identified"]
    included, coefficients = fit._fitted.draws["included"], fit._fitted.draws["cells_coef"]
    assert np.all(included[..., 3] <= included[..., :3].min(-1))
    np.testing.assert_array_equal(coefficients[..., 3:] != 0, included > 0)


@pytest.mark.parametrize(
    ("settings", "table", "words"),
    [
        ({"cells": "~ 1"}, TABLE, "no term but the intercept"),
        ({"cells": "~ y1 + y4"}, TABLE, "y4, which is not a column"),
        ({"cells": "~ y1 + sex"}, TABLE.assign(sex="F"), "no covariate"),
        ({"cells": "~ y1 * behaviour"}, TABLE, "a term of its own"),
        ({"select": True}, TABLE, "needs interactions"),
        ({"cells": "~ y1 * y2", "select": True, "priors": {"included": "Beta(1, 1)"}}, TABLE, "Bernoulli"),
        ({}, TABLE.assign(lost=1), "removed on capture"),
    ],
)
def test_refusals(settings, table, words):
    with pytest.raises(InputError, match=words):
        bound(je.Loglinear(**settings), table)
