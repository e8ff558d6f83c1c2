"""The examples of docs/coming-from.md give the numbers that the page prints, and those are the other program's."""

import re
import tomllib
from pathlib import Path

import pytest

import jaxeco as je
from jaxeco.protocol.model_file import model_from
from tests.fits import quietly

PAGE = (Path(__file__).parents[2] / "docs" / "coming-from.md").read_text(encoding="utf-8")


def mark(model):
    models = quietly(je.compare, model, method="ml")
    order = ["phi(1) p(1)", "phi(time) p(1)", "phi(1) p(time)", "phi(time) p(time)"]
    assert models.table.index[0] == order[0] and list(models.table["parameters"][order]) == [2, 7, 7, 11]
    return [*-2 * models.table["log_likelihood"][order], *models.best.estimates()["estimate"]]


def unmarked(model):
    fit = quietly(je.fit, model, method="ml")
    predicted = fit.predict("psi", {"elev": 1.2}).loc[0, ["estimate", "low", "high"]]
    return [*fit.summary().loc["psi_coef[elev]", ["estimate", "se"]], fit.run["aic"], *predicted]


def distance(model):
    fit = quietly(je.fit, model, method="ml")
    p, N = (fit.summary().loc[name] for name in ("p", "N"))
    even = quietly(je.fit, model.replace(density="~ 1"), method="ml")
    assert f"here {even.run['aic']:.3f}," in PAGE
    return [p["estimate"], N["estimate"], N["se"] / N["estimate"]]


def secr(model):
    summary = quietly(je.fit, model, method="ml").summary()
    return [*summary.loc["density", ["estimate", "se"]], *summary["estimate"][["g0", "sigma"]]]


def jags(model):
    """Each figure is over 5 Monte Carlo errors from where it would be rounded otherwise."""
    return list(quietly(je.fit, model, draws=20_000).summary().loc["phi", ["mean", "q2.5", "q97.5"]])


@pytest.mark.slow
@pytest.mark.parametrize("example", [mark, unmarked, distance, secr, jags], ids=lambda example: example.__name__)
def test_the_page_has_the_numbers_that_the_example_gives(shared, example):
    section = next(each for each in PAGE.split("\n## ") if each.casefold().startswith(example.__name__))
    settings = tomllib.loads(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])
    for key in {"file", "detectors"} & set(settings["data"]):
        settings["data"][key] = str(next((shared / "data").glob(f"*/{settings['data'][key]}")))
    printed = re.findall(r"\| ([\d.]+) \| ([\d.]+) \|$", section, re.MULTILINE)
    for value, (theirs, ours) in zip(example(model_from(settings)), printed, strict=True):
        assert f"{value:.{len(ours.partition('.')[2])}f}" == ours == theirs
