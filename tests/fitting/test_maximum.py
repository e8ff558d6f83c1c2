"""Maximum likelihood, against likelihoods that are written out again here. All the data are simulated."""

import json
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import expit, logit

import jaxeco as je
from jaxeco.inference.maximum.estimates import estimate
from tests.fits import birds, hares, quietly

Z = 1.959963984540054
FREQUENCIES = {"000": 31, "100": 5, "010": 7, "001": 4, "110": 6, "101": 3, "011": 8, "111": 6}


def sites(frequencies=FREQUENCIES):
    rows = [[*map(int, history)] for history, count in frequencies.items() for _ in range(count)]
    return pd.DataFrame(rows, columns=["y1", "y2", "y3"])


def occupancy_log_likelihood(psi, p, y):
    return np.log(psi * np.prod(np.where(y, p, 1 - p), 1) + (1 - psi) * ~y.any(1)).sum()


def ml(model, data, **options):
    return quietly(je.fit, model, data, method="ml", **options)


def codes(fit):
    return [code for code, _ in fit.warnings]


@pytest.fixture(scope="module")
def constant():
    return ml(je.Occupancy(), sites())


@pytest.fixture(scope="module")
def sloped():
    return ml(je.Occupancy(psi="~ elev", p="~ wind"), birds())


def test_estimates_errors_and_criteria_match_a_likelihood_by_hand(constant):
    y = sites().to_numpy(bool)

    def height(at):
        return occupancy_log_likelihood(*expit(at), y)

    top = minimize(lambda at: -height(at), [0, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
    steps = 1e-3 * np.eye(2)
    second = [
        [height(top + a + b) - height(top + a - b) - height(top - a + b) + height(top - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(second) / 4e-6)))
    expected = [expit(top), errors * expit(top) * expit(-top), expit(top - Z * errors), expit(top + Z * errors)]
    assert constant.summary().loc[["psi", "p"]].to_numpy() == pytest.approx(np.transpose(expected), rel=1e-5)
    run = constant.run
    assert (run["parameters"], run["sample_size"], codes(constant)) == (2, 70, [])
    assert run["log_likelihood"] == pytest.approx(height(top), abs=1e-8)
    assert (run["aic"], run["aicc"]) == pytest.approx((4 - 2 * height(top), 4 - 2 * height(top) + 12 / 67))


def test_the_same_call_gives_the_same_answer_and_other_starts_the_same_maximum(sloped):
    again, other = (ml(sloped.model, birds(), seed=seed) for seed in (0, 7))
    pd.testing.assert_frame_equal(again.summary(), sloped.summary(), check_exact=True)
    pd.testing.assert_frame_equal(other.summary(), sloped.summary(), rtol=1e-4)


def test_a_shortcut_and_the_general_route_agree_and_priors_play_no_part(constant):
    general = ml(je.Occupancy(priors={"psi_coef": "Uniform(5, 6)", "p": "Uniform(0, 0.1)"}), sites())
    assert codes(general) == ["priors_ignored"]
    assert general.run["log_likelihood"] == pytest.approx(constant.run["log_likelihood"], abs=1e-8)
    on_link = general.summary().loc["psi_coef[Intercept]", ["estimate", "low", "high"]]
    assert expit(on_link.to_numpy()) == pytest.approx(constant.summary().loc["psi", on_link.index].to_numpy(), rel=1e-5)
    pd.testing.assert_frame_equal(general.estimates(), constant.estimates(), rtol=1e-5)


def test_a_c_hat_of_four_doubles_errors_and_link_scale_widths(sloped):
    wide, new = ml(sloped.model, birds(), c_hat=4), pd.DataFrame({"elev": [300.0, 800, 1500]})
    assert wide.summary()["se"].to_numpy() == pytest.approx(2 * sloped.summary()["se"].to_numpy(), rel=1e-6)
    one, four = (fit.predict("psi", new) for fit in (sloped, wide))
    widths = [(logit(table["high"]) - logit(table["low"])).to_numpy() for table in (one, four)]
    assert widths[1] == pytest.approx(2 * widths[0], rel=1e-6)
    assert wide.run["qaic"] == pytest.approx(-sloped.run["log_likelihood"] / 2 + 8)


def test_a_prediction_at_zero_is_the_intercept(sloped):
    row = sloped.summary().loc["psi_coef[Intercept]", ["estimate", "low", "high"]]
    predicted = sloped.predict("psi", {"elev": 0.0})[row.index].to_numpy()[0]
    assert predicted == pytest.approx(expit(row.to_numpy()), rel=1e-5)


def test_it_saves_loads_checks_and_reports(sloped, tmp_path):
    folder = sloped.save(tmp_path / "fit", checks=True)
    again, page = je.load(folder), (folder / "report.html").read_text(encoding="utf-8")
    assert list(pd.read_csv(folder / "summary.csv")) == ["name", "estimate", "se", "low", "high"]
    assert {"log_likelihood", "parameters", "aic", "aicc", "sample_size"} <= set(
        json.loads((folder / "run.json").read_text())
    )
    for asked in (je.Fit.summary, je.Fit.predict, je.Fit.estimates, je.Fit.states):
        pd.testing.assert_frame_equal(asked(again), asked(sloped))
    assert "by maximum likelihood" in page and "Occupancy (psi) rises with elev" in page and "Freeman-Tukey" in page
    assert "could not be drawn" not in page and "posterior median" not in page and "R-hat" not in page
    assert float(again.pointwise().sum()) == pytest.approx(sloped.run["log_likelihood"])
    for asked in (lambda: again.check(prior=True), lambda: je.plots.trace(again), again.to_arviz):
        with pytest.raises(je.InputError, match="needs a posterior"):
            asked()


def test_a_boundary_is_named_counted_and_profiled():
    table = sites({"000": 12, "010": 3, "110": 2, "011": 4, "111": 1})
    fit, y = ml(je.Occupancy(p="~ time"), table, profile=True), table.to_numpy(bool)
    summary = fit.summary()
    assert codes(fit) == ["boundary"] and "p[2] = 1" in fit.warnings[0].message and fit.run["parameters"] == 4
    assert summary.loc["p[2]", "estimate"] == 1 == summary.loc["p[2]", "high"] and np.isnan(summary.loc["p[2]", "se"])
    assert summary.loc["psi", "estimate"] == pytest.approx(10 / 22) and summary.loc["psi", "se"] > 0

    def excess(value, at):
        def depth(rest):
            psi, *p = np.insert(rest, at, value)
            return -occupancy_log_likelihood(psi, np.array(p), y)

        best = minimize(depth, [0.5] * 3, bounds=[(1e-9, 1 - 1e-9)] * 3, options={"ftol": 1e-14}).fun
        return fit.run["log_likelihood"] + best - Z**2 / 2

    assert summary.loc["p[2]", "low"] == pytest.approx(brentq(excess, 0.1, 0.999, (2,)), abs=1e-4)
    ends = [brentq(excess, *span, (0,)) for span in ((0.01, 0.45), (0.46, 0.99))]
    assert summary.loc["psi", ["low", "high"]].to_numpy() == pytest.approx(ends, abs=1e-4)
    assert np.isnan(fit.estimates().query("quantity == 'p' and estimate == 1")["se"]).all()


def test_a_ridge_is_named_and_takes_one_from_the_count():
    counts = {"111": 20, "110": 25, "101": 9, "100": 46, "011": 31, "010": 49}
    fit = ml(je.CJS(phi="~ time", p="~ time"), pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}))
    summary = fit.summary()
    assert codes(fit) == ["not_identified"] and fit.run["ridge"] == ["phi[2]", "p[3]"] and fit.run["parameters"] == 3
    assert summary.loc[["phi[2]", "p[3]"], ["se", "low", "high"]].isna().all(axis=None)
    assert summary.loc[["phi[2]", "p[3]"], "estimate"].prod() == pytest.approx(51 / 125, rel=1e-5)
    assert summary.loc[["phi[1]", "p[2]"], "se"].between(0.01, 0.2).all()


def test_abundance_is_log_normal_above_the_number_seen_and_derived_quantities_carry_its_error():
    table = hares()
    seen, captures = table["freq"].sum(), (table.iloc[:, :4].sum(axis=1) * table["freq"]).sum()

    def height(p):
        return captures * np.log(p) + (4 * seen - captures) * np.log1p(-p) - seen * np.log(1 - (1 - p) ** 4)

    def size(p):
        return seen / (1 - (1 - p) ** 4)

    p = minimize_scalar(lambda p: -height(p), bounds=(0.01, 0.9), options={"xatol": 1e-10}).x
    information = (2 * height(p) - height(p + 1e-4) - height(p - 1e-4)) / 1e-8
    variance = ((size(p + 1e-6) - size(p - 1e-6)) / 2e-6) ** 2 / information + size(p) * (size(p) / seen - 1)
    factor = np.exp(Z * np.sqrt(np.log1p(variance / (size(p) - seen) ** 2)))
    fit = ml(je.Closed(derived={"per_hectare": "N / 8", "many": "N > 60"}), table)
    expected = [size(p), variance**0.5, seen + (size(p) - seen) / factor, seen + (size(p) - seen) * factor]
    summary = fit.summary()
    assert summary.loc["N"].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert list(fit.estimates().set_index("quantity").loc["N", summary.columns]) == list(summary.loc["N"])
    assert summary.loc["per_hectare"].to_numpy()[:2] == pytest.approx(np.array(expected[:2]) / 8, rel=1e-4)
    assert summary.loc["many", "estimate"] == 1 and np.isnan(summary.loc["many", "se"]) and codes(fit) == []
    assert fit.run["log_likelihood"] == pytest.approx(height(p), abs=1e-8)


@pytest.mark.slow
def test_a_year_beside_its_square_has_errors_and_separation_has_a_lower_limit():
    table = sites().assign(year=np.resize([2001, 2004, 2002, 2010, 2007, 2005, 2009], 70))
    raw, centred = (ml(je.Occupancy(psi=f"~ {x} + I({x} ** 2)"), table) for x in ("year", "center(year)"))
    assert codes(raw) == [] and raw.run["parameters"] == 4
    assert raw.summary().iloc[2].to_numpy() == pytest.approx(centred.summary().iloc[2].to_numpy(), rel=0.01)
    split = ml(je.Occupancy(psi="~ year"), table.assign(year=np.arange(70) / 35), profile=True)
    slope = split.summary().loc["psi_coef[year]"]
    assert codes(split) == ["boundary"] and np.isnan(slope["se"]) and 5 < slope["low"] < slope["high"] == np.inf


def test_a_fixed_value_leaves_the_count_and_is_no_boundary():
    fit = ml(je.Occupancy(fixed={"psi": 1}), sites())
    assert fit.run["parameters"] == 1 and codes(fit) == []
    assert list(fit.summary().loc["psi"]) == [1, 0, 1, 1]
    p = sites().mean(axis=None)
    assert fit.summary().loc["p"].to_numpy()[:2] == pytest.approx([p, np.sqrt(p * (1 - p) / 210)], rel=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (je.Occupancy(p="~ (1 | route)"), {"method": "ml"}, "random effects.*posterior"),
        (je.Occupancy(), {"method": "mle"}, "Did you mean ml"),
        (je.Occupancy(), {"method": "ml", "c_hat": 0.5}, "1 or more"),
        (je.Occupancy(), {"method": "ml", "c_hat": "nan"}, "1 or more"),
        (je.Occupancy(), {"method": "ml", "precision": "single"}, "double precision"),
        (je.Occupancy(), {"c_hat": 2}, "are for maximum likelihood"),
        (je.Occupancy(candidates={"p": ["~ 1", "~ time"]}), {}, "jaxeco compare"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(model, birds(20), quiet=True, **options)


@pytest.mark.slow
def test_intervals_cover():
    """The bound is 3.7 binomial standard errors below 95%, so a false alarm has a chance of about 0.003 in all."""
    model, generator, truth, hits = je.Occupancy(psi="~ elev"), np.random.default_rng(1), np.array([0.3, 1.0, 0.5]), []
    elev = generator.normal(size=300)
    table = sites({"100": 300}).assign(elev=elev)
    study = model.bind(model.survey(table)).for_maximum()
    for _ in range(150):
        y = (generator.random((300, 1)) < expit(0.3 + elev)[:, None]) & (generator.random((300, 3)) < 0.5)
        found = estimate(study, {"detected": y.astype(study.observed["detected"].dtype)}).table
        found = found.loc[["psi_coef[Intercept]", "psi_coef[elev]", "p"]]
        hits.append((found["low"] < truth) & (truth < found["high"]))
    assert (np.abs(np.mean(hits, 0) - 0.95) < 3.7 * np.sqrt(0.95 * 0.05 / 150)).all()


@pytest.mark.slow
def test_c_hat_is_pearsons_statistic_over_its_degrees_of_freedom():
    """Of six counts of sites by their detections, the total, psi and p leave three free. Each visit's total is fitted.

    The bounds are 4 Monte Carlo errors of 1,000 replicates, so a false alarm has a chance under 0.001.
    """
    generator = np.random.default_rng(2)
    y = (generator.random((900, 1)) < 0.6) & (generator.random((900, 5)) < generator.beta(8, 8, (900, 1)))
    fit = ml(je.Occupancy(p="~ time"), pd.DataFrame(y.astype(int)).add_prefix("y"), c_hat="estimate")
    test, estimates = fit.run["goodness_of_fit"], fit.summary()["estimate"]
    given_occupied = reduce(np.convolve, ([1 - p, p] for p in estimates.filter(like="p[")))
    expected = 900 * (estimates["psi"] * given_occupied + (1 - estimates["psi"]) * (np.arange(6) == 0))
    statistic = np.sum((np.bincount(y.sum(1), minlength=6) - expected) ** 2 / expected)
    assert test["replicated"] == pytest.approx(3, abs=4 * np.sqrt(6 / 1000))
    assert test["chi_squared"] == pytest.approx(statistic, abs=4 * 2 * np.sqrt(statistic / 1000))
    assert fit.run["c_hat"] == test["chi_squared"] / test["replicated"] > 1
    assert fit.run["qaic"] == pytest.approx(-2 * fit.run["log_likelihood"] / fit.run["c_hat"] + 2 * 7)
