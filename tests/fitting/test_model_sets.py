"""Model sets: the ranking, the averages against sums by hand, failures and resuming. All the data are simulated."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import jaxeco as je
from jaxeco.fitting import set_run
from jaxeco.fitting.candidates import candidates_of
from jaxeco.fitting.run import Fitting, checked_options
from jaxeco.inference import runtime
from jaxeco.inference.maximum.nested import Nested, likelihood_within
from jaxeco.results.maximum import criteria
from tests.fits import UNITS, birds, hares, lines, made_up, quietly

FORMULAS = ["~ wind", "~ wind + elev", "~ wind + depth"]
MODEL = je.Occupancy(candidates={"p": FORMULAS})
NEW = pd.DataFrame({"wind": [0.5, 2, 9], "elev": [500.0, 800, 1100], "name": list("abc")})


def ranked(*models, data=None, **options):
    return quietly(je.compare, *models, data=birds() if data is None else data, **{"method": "ml"} | options)


def codes(result):
    return [code for code, _ in result.warnings]


def by_hand(tables, weights):
    estimates, errors = (np.array([table[column] for table in tables]) for column in ("estimate", "se"))
    average = weights @ estimates
    return average, np.sqrt(weights @ (errors**2 + (estimates - average) ** 2))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sets") / "winds"


@pytest.fixture(scope="module")
def winds(folder):
    return ranked(MODEL, out=folder)


def test_the_table_ranks_by_aicc_and_lists_what_failed(winds, folder):
    table = pd.read_csv(folder / "compare.csv")
    assert list(table)[:7] == ["p", "log_likelihood", "parameters", "aic", "aicc", "delta", "weight"]
    assert list(table["status"]) == ["fitted", "fitted", "failed"] and "depth" in table["note"][2]
    assert codes(winds) == ["failed"] and sorted(table["parameters"][:2]) == [3, 4]
    fitted = table[:2]
    aicc = -2 * fitted["log_likelihood"] + 2 * fitted["parameters"] * 119 / (118 - fitted["parameters"])
    assert list(fitted["aicc"]) == pytest.approx(list(aicc)) and aicc.is_monotonic_increasing
    assert list(fitted["weight"]) == pytest.approx(list(np.exp(-aicc / 2) / np.exp(-aicc / 2).sum()))
    assert winds.best.run["aicc"] == pytest.approx(aicc[0])
    assert list(je.compare(winds.fits)["weight"]) == pytest.approx(list(fitted["weight"]))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert (
        f"The best of 3 models is {winds.table.index[0]}" in page
        and (folder / table["folder"][0] / "report.html").exists()
    )


def test_equal_likelihoods_rise_in_steps_of_two():
    for c_hat in (1, 4):
        assert list(np.diff(criteria(-50.0, np.array([2, 3, 4]), 100, c_hat)[0])) == [2, 2]
    assert criteria(-50.0, 9, 10)[1] == np.inf


def test_averages_equal_sums_by_hand_also_after_loading(winds, folder):
    weights, averaged = winds.table["weight"].dropna().to_numpy(), winds.predict("p", NEW)
    expected = by_hand([fit.predict("p", NEW) for fit in winds.fits.values()], weights)
    assert pytest.approx(np.array(expected)) == averaged[["estimate", "se"]].to_numpy().T
    assert list(averaged["name"]) == list("abc") and (averaged["low"] > 0).all() and (averaged["high"] < 1).all()
    expected = by_hand([fit.summary().loc[["psi"]] for fit in winds.fits.values()], weights)
    assert winds.summary().loc["psi"].to_numpy()[:2] == pytest.approx(np.ravel(expected))
    assert winds.estimates().set_index("quantity").loc["psi", "se"] == pytest.approx(expected[1][0])
    pd.testing.assert_frame_equal(je.load(folder).predict("p", NEW), averaged)
    own = winds.predict("p")
    assert len(own) == len(winds.best.predict("p")) and own["se"].notna().all()


def test_a_c_hat_of_four_doubles_the_errors_within_an_average(winds):
    wide = ranked(MODEL, c_hat=4)
    table = wide.table.dropna(subset="weight")
    assert list(table["qaic"]) == pytest.approx(list(-table["log_likelihood"] / 2 + 2 * table["parameters"]))
    assert list(table["delta"]) == pytest.approx(list(table["qaicc"] - table["qaicc"].min()))
    doubled = [winds.fits[name].predict("p", NEW).eval("se = 2 * se") for name in wide.fits]
    averaged = wide.predict("p", NEW)
    assert averaged["se"].to_numpy() == pytest.approx(by_hand(doubled, table["weight"].to_numpy())[1], rel=1e-6)
    width = 2 * 1.959964 * averaged["se"] / (averaged["estimate"] * (1 - averaged["estimate"]))
    assert list(logit(averaged["high"]) - logit(averaged["low"])) == pytest.approx(list(width))
    with pytest.raises(je.InputError, match="different values of c-hat"):
        je.compare(wide.best, winds.best)


def test_a_killed_run_resumes_and_other_results_are_kept(winds, folder, tmp_path, monkeypatch):
    copy, ran, run = shutil.copytree(folder, tmp_path / "copy"), [], Fitting.run
    for name in ("run.json", "compare.csv", "fits/2/maximum.nc"):
        (copy / name).unlink()
    with pytest.raises(je.InputError, match="has not finished"):
        je.load(copy)
    monkeypatch.setattr(Fitting, "run", lambda self, quiet: ran.append(self.model.p) or run(self, quiet))
    ranked(MODEL, out=copy, report=False)
    assert ran == [FORMULAS[1]] and (copy / "compare.csv").read_bytes() == (folder / "compare.csv").read_bytes()
    with pytest.raises(je.InputError, match="--overwrite"):
        ranked(MODEL, out=copy, seed=1)
    ranked(MODEL, out=copy, seed=1, overwrite=True, report=False)
    assert je.load(copy).best.run["seed"] == 1


def test_a_candidate_that_crashes_is_listed_and_the_rest_go_on(winds, monkeypatch):
    run = Fitting.run
    monkeypatch.setattr(Fitting, "run", lambda self, quiet: 1 / 0 if "elev" in self.model.p else run(self, quiet))
    table = ranked(MODEL).table
    assert table["weight"].iloc[0] == 1 and table.loc["p(wind + elev)", "note"].startswith("ZeroDivisionError")


@pytest.mark.parametrize("is_mended", [True, False])
def test_a_maximum_below_a_nested_one_is_retried_and_else_flagged(winds, monkeypatch, is_mended):
    attempt = set_run._attempt

    def stuck(fitting):
        fit = attempt(fitting)
        if "elev" in fitting.model.p and not (is_mended and "least_starts" in fitting.options):
            fit.run["log_likelihood"] -= 30
        return fit

    monkeypatch.setattr(set_run, "_attempt", stuck)
    result = ranked(MODEL)
    assert ("below_nested" in codes(result)) != is_mended
    assert np.allclose(result.table["weight"][:2], winds.table["weight"][:2]) == is_mended


def test_every_candidate_sees_the_same_rows():
    table = birds().assign(elev=lambda own: own["elev"].mask(own.index % 10 == 0))
    result = ranked(MODEL, data={"file": table, "incomplete": "drop"})
    assert [fit.run["sample_size"] for fit in result.fits.values()] == [107, 107]
    alone = [made_up(je.Occupancy(p=formula), {"file": table, "incomplete": "drop"}) for formula in FORMULAS[:2]]
    with pytest.raises(je.InputError, match=r"different data.*They differ in"):
        je.compare(alone)


@pytest.mark.parametrize(
    ("candidates", "words"),
    [({"truncation": [0.8, 1.5]}, "truncation"), ({"cutpoints": [[0, 0.4, 0.8], [0, 0.2, 0.8]]}, "cutpoints")],
)
def test_other_truncation_or_bins_are_refused_before_any_fit(candidates, words):
    with pytest.raises(je.InputError, match=f"They differ in.*{words}"):
        ranked(je.Distance(truncation=0.8, data=UNITS, candidates=candidates), data=lines())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"candidates": {"pis": ["~ 1", "~ elev"]}}, "Did you mean psi"),
        ({"candidates": {"p": "~ wind"}}, "must be a list"),
        ({"candidates": {"p": ["~ wind", "~wind"]}}, "twice"),
        ({"candidates": {"p": ["~ depth", "~ height"]}}, "No candidate can be fitted.*depth"),
        ({}, "makes 1 model"),
        ({"candidates": {key: [f"~ I(elev + {n})" for n in range(30)] for key in ("p", "psi")}}, "900 models"),
        ({"candidates": {"p": FORMULAS[:2]}, "priors": {"p_coef[rain]": "Normal(0, 1)"}}, "no candidate has"),
    ],
)
def test_bad_candidates_are_refused(settings, words):
    with pytest.raises(je.InputError, match=words):
        ranked(je.Occupancy(**settings))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["~ time", "~ I(time) + I(1000 * elev)", "~ habitat * wind"])
def test_a_candidate_in_shared_programs_is_the_fit_that_it_is_alone(formula):
    model = je.Occupancy(psi="~ scale(elev)", candidates={"p": [formula, "~ habitat + time + elev"]})
    fitting = next(
        iter(candidates_of({"": model}, birds(), checked_options(1, 4, 0, 0, "auto", "double", "ml")).fittings.values())
    )
    with runtime.computing():
        assert isinstance(likelihood_within(fitting.study, fitting.larger), Nested)
    shared, alone = fitting.run(True), quietly(je.fit, fitting.model, birds(), method="ml")
    for asked in (je.Fit.summary, je.Fit.estimates, je.Fit.states):
        pd.testing.assert_frame_equal(asked(shared), asked(alone), rtol=1e-4)
    assert [shared.run[key] for key in ("aicc", "parameters")] == pytest.approx(
        [alone.run["aicc"], alone.run["parameters"]]
    )


@pytest.mark.slow
def test_terms_match_by_meaning_in_any_order():
    table = birds().assign(side=np.resize(["east", "west"], 120))
    formulas = ["~ side:time", "~ time:side", "~ time", "~ 1"]
    one, other = (ranked(je.Occupancy(candidates={"p": each}), data=table) for each in (formulas, formulas[::-1]))
    assert codes(one) == ["same_model"]
    tables = [
        each.estimates().query("quantity == 'p'").set_index(["side", "time"]).sort_index() for each in (one, other)
    ]
    pd.testing.assert_frame_equal(*tables, check_like=True)
    cells = tables[0].index.to_frame(index=False)
    expected = by_hand([fit.predict("p", cells) for fit in one.fits.values()], one.table["weight"].to_numpy())
    assert len(cells) == 8 and pytest.approx(np.array(expected)) == tables[0][["estimate", "se"]].to_numpy().T


@pytest.mark.slow
def test_an_undefined_variance_is_named_and_never_becomes_zero():
    rows = [[0, 0, 0]] * 12 + [[0, 1, 0]] * 3 + [[1, 1, 0]] * 2 + [[0, 1, 1]] * 4 + [[1, 1, 1]]
    result = ranked(
        je.Occupancy(candidates={"p": ["~ 1", "~ time"]}), data=pd.DataFrame(rows, columns=["y1", "y2", "y3"])
    )
    assert codes(result) == ["boundary"] and "p(time) (p[2], occupied)" in result.warnings[0].message
    p = result.estimates().query("quantity == 'p'")
    assert list(p["se"].isna()) == list(p["low"].isna()) == [False, True, False] and (p["se"].dropna() > 0.1).all()


@pytest.mark.slow
def test_averaged_abundance_stays_above_the_number_seen_and_two_routes_agree():
    table = hares(60, 0.55)
    models = {
        "closed": je.Closed(candidates={"p": ["~ 1", "~ time"]}),
        "lists": je.Loglinear(cells="~ y1 + y2 + y3 + y4"),
    }
    result = ranked(models, data=table)
    N, scores = result.summary().loc["N"], result.table[["log_likelihood", "parameters"]].astype(float)
    assert (
        table["freq"].sum() < N["low"] < N["estimate"] < N["high"] and N["estimate"] - 2 * N["se"] < table["freq"].sum()
    )
    assert list(scores.loc["lists"]) == pytest.approx(list(scores.loc["closed p(time)"]), abs=1e-7)
    same = [result.fits[name].summary().loc["N"] for name in ("lists", "closed p(time)")]
    pd.testing.assert_series_equal(*same, rtol=1e-4)


@pytest.mark.slow
def test_a_shape_counts_as_a_parameter():
    table = ranked(je.Distance(truncation=1.5, data=UNITS, candidates={"key": ["hn", "hr"]}), data=lines()).table
    assert table["parameters"]["key(hr)"] == table["parameters"]["key(hn)"] + 1 == 2


@pytest.mark.slow
def test_posteriors_are_ranked_by_loo_and_mixed(unoptimised):
    model = je.Occupancy(candidates={"p": ["~ wind", "~ elev"]}, priors={"p_coef[elev]": "Normal(0, 0.01)"})
    result = ranked(model, method="mcmc", chains=2, draws=400, warmup=200)
    alone = je.compare(result.fits)
    pd.testing.assert_frame_equal(result.table[list(alone)], alone, check_dtype=False)
    assert result.fits["p(elev)"].run["model"]["priors"]["p_coef[elev]"] == "Normal(0, 0.01)"
    for row in result.run["candidates"]:
        row["weight"] = 0.5
    pooled = np.concatenate([fit.tree["posterior"]["psi"].values.ravel() for fit in result.fits.values()])
    psi = result.summary().loc["psi"]
    assert (psi["mean"], psi["sd"]) == pytest.approx((pooled.mean(), pooled.std()), rel=1e-3)
    # Each quantile is one of a grid with steps of 0.3%.
    assert [np.mean(pooled <= psi[each]) for each in ("q2.5", "q50", "q97.5")] == pytest.approx(
        [0.025, 0.5, 0.975], abs=0.003
    )
    means = np.mean([fit.predict("p", NEW)["mean"] for fit in result.fits.values()], 0)
    assert result.predict("p", NEW)["mean"].to_numpy() == pytest.approx(means)


@pytest.mark.slow
def test_a_cluster_gives_the_same_table(winds):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as client:
        result = ranked(MODEL, client=client)
    pd.testing.assert_frame_equal(result.table, winds.table)
    pd.testing.assert_frame_equal(result.predict("p", NEW), winds.predict("p", NEW))


@pytest.mark.slow
def test_an_average_has_no_row_for_a_flood_in_a_dry_year():
    weather = {"occasions": {"weather": ["dry", "flood", "dry", "dry"]}}
    histories = je.CJS().simulate({"occasions": 4, "releases": 80}, truth={"phi": 0.7, "p": 0.6})
    table = ranked(je.CJS(candidates={"phi": ["~ weather", "~ time"]}, data=weather), data=histories).estimates()
    rows = table.loc[table["quantity"] == "phi", ["time", "weather"]].astype(str).to_numpy().tolist()
    assert rows == [["1", "dry"], ["2", "flood"], ["3", "dry"]]
