"""Model probabilities against exact sums. Each comparison allows 4.5 standard errors: one false alarm in 150,000."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, softmax

import jaxeco as je
from jaxeco.checks.evidence import bridge
from jaxeco.cli.several import average
from jaxeco.errors import InputError
from tests.examples.closed import all_histories

TABLE = all_histories(3).assign(freq=[12, 8, 5, 7, 6, 3, 4])
FORMULAS = {"M0": "~ 1", "Mt": "~ time", "Mb": "~ behaviour"}
BOUNDED = {"N": "DiscreteUniform(0, 120)"}


@cache
def fitted(name):
    return je.Closed(p=FORMULAS[name], priors=BOUNDED).fit(TABLE, quiet=True)


def exact_joint():
    """log P(N, data) [model, N], with each p integrated out as a beta function."""
    y = np.repeat(TABLE[["y1", "y2", "y3"]].to_numpy(), TABLE["freq"], 0)
    seen, hits, waits = len(y), y.sum(0), y.argmax(1).sum()
    sizes, again = np.arange(seen, 121), hits.sum() - seen
    histories = [
        betaln(1 + hits.sum(), 1 + 3 * sizes - hits.sum()),
        betaln(1 + hits[:, None], 1 + sizes - hits[:, None]).sum(0),
        betaln(1 + seen, 1 + waits + 3 * (sizes - seen)) + betaln(1 + again, 1 + 2 * seen - waits - again),
    ]
    return sizes, np.array(histories) + gammaln(sizes + 1) - gammaln(sizes - seen + 1) - np.log(121)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
def test_probabilities_and_the_averaged_size_match_exact_sums():
    weights = {"Mb": 0.5, "M0": 0.1, "Mt": 0.4}
    result = je.average({name: fitted(name) for name in FORMULAS}, weights=weights)
    sizes, joint = exact_joint()
    models, size = result.models, result.summary().loc["N"]
    assert models["log_evidence_mcse"].max() < 0.02
    assert np.all(np.abs(models["log_evidence"] - logsumexp(joint, 1)) < 4.5 * models["log_evidence_mcse"])
    posterior = softmax(joint + np.log([[0.1], [0.4], [0.5]]))
    assert np.all(np.abs(models["probability"] - posterior.sum(1)) < 4.5 * models["probability_mcse"])
    assert abs(size["mean"] - posterior.sum(0) @ sizes) < 4.5 * size["mcse"]
    assert abs(result.draws["N"].mean() - size["mean"]) < size["mcse"]


@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
def test_the_command_reads_saved_fits(tmp_path, capsys):
    folders = [fitted(name).save(tmp_path / name, report=False) for name in ("M0", "Mt")]
    average(folders, out=tmp_path / "average.csv")
    table = pd.read_csv(tmp_path / "average.csv", index_col="name")
    assert table.loc[["M0", "Mt"], "probability"].sum() == pytest.approx(1)
    assert table["N_mean"].min() <= table.loc["N", "mean"] <= table["N_mean"].max()
    assert "Averaged" in capsys.readouterr().out


def test_the_bridges_error_is_its_real_scatter():
    """The ratio of the two has a standard error of 1 / sqrt(2 * 300)."""
    generator = np.random.default_rng(0)

    def log_ratio(x):
        return 3 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.4)

    ends = ((generator.normal(size=(2, 200)), generator.normal(0.5, 1.4, 800)) for _ in range(300))
    estimates, errors = np.array([bridge(log_ratio(target), log_ratio(proposal)) for target, proposal in ends]).T
    assert np.sqrt(np.mean((estimates - 3) ** 2)) / errors.mean() == pytest.approx(1, abs=4.5 / np.sqrt(600))


@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        (je.Closed(), TABLE, "improper prior Reciprocal"),
        (je.Closed(priors={"N": "Flat"}), TABLE, "improper prior Flat"),
        (je.Closed(priors=BOUNDED), TABLE.assign(freq=2), "different data"),
        (je.Closed(conditional=True), TABLE, "different things"),
        (je.Closed(priors=BOUNDED, covariates={"sex": "~ 1"}), TABLE.assign(sex=[*"FFFMMMM"]), "different things"),
        (je.Loglinear(cells="~ y1 * y2 + y3", select=True), TABLE, "an average already"),
    ],
)
def test_meaningless_comparisons_are_refused(model, table, words):
    real = fitted("M0")
    # A refusal comes before any draw is read, so the other model can borrow these.
    other = je.Fit(real.tree, real.run, model.survey(table), model)
    with pytest.raises(InputError, match=words):
        je.average(real, other)
