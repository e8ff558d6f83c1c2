import json
import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeco as je
from jaxeco.data.source import TABLES
from jaxeco.fitting.fit import as_fitted
from jaxeco.report import fit_charts, fit_report, svg
from jaxeco.report.charts import Chart, Line, Points, bin_edges
from jaxeco.report.effect_charts import effect_charts
from jaxeco.report.experiment_charts import calibration_charts
from jaxeco.report.experiment_report import calibration_page, coverage_page
from jaxeco.report.page import model_section
from tests.fits import FORMULA, MARKUP, UNITS, birds, lines, made_up

matplotlib.use("agg")
FAULT = "could not be drawn"
RUN = {"model": {"family": "occupancy", "priors": {"p": "Beta(2, 2)"}}, "datasets": 200, "failed": 0, "seed": 0}
RUN |= {"warnings": [{"code": "poor_fits", "message": MARKUP}], "median_ess": 412.3}


@pytest.fixture(scope="module")
def calibration():
    """Made-up ranks: even ones, and ones that are all low."""
    even, steps = np.arange(200) % 100, np.arange(1, 101) / 100
    table = pd.DataFrame({"name": ["psi", MARKUP], "p_value": [1, 1e-9], "calibrated": [True, False]})
    reach = 3 * np.sqrt(steps * (1 - steps) / 200)
    return SimpleNamespace(
        run=RUN | {"calibrated": False, "ranked_draws": 99},
        table=table.assign(diagnosis=["", "too high"]),
        ranks=pd.DataFrame({"psi": even, MARKUP: even // 2}),
        band={"lower": steps - reach, "upper": steps + reach},
    )


@pytest.fixture(scope="module")
def coverage():
    """A made-up table, in which one design falls short."""
    table = pd.MultiIndex.from_product(
        [[30, 100], [2, 4], ["psi", MARKUP]], names=["sites", "visits", "name"]
    ).to_frame(index=False)
    table = table.assign(truth=0.4, bias=0.01, rmse=0.1, coverage=[0.7] + [0.94] * 7, coverage_se=0.015, width=0.3)
    table = table.assign(power=[np.nan, 0.5] * 4, power_se=0.03, wald_coverage=0.8, wald_coverage_se=0.02)
    return SimpleNamespace(run=RUN | {"level": 0.95, "vary": ["sites", "visits"]}, table=table)


def fit_page(fit, checks=False):
    return fit_report.fit_page(fit._fitted, checks)


@pytest.fixture(scope="module")
def pages(rich, closed, bounds, calibration, coverage):
    return {
        "occupancy": fit_page(rich),
        "closed": fit_page(closed, checks=True),
        "sensitivity": bounds._page(whole=True),
        "calibration": calibration_page(**vars(calibration)),
        "coverage": coverage_page(**vars(coverage)),
    }


def opening(page):
    return page[page.index("<h1>") : page.index("<section>")]


def test_a_calibration_shows_no_truth_that_it_did_not_use(calibration):
    model = calibration.run["model"] | {"truth": {"psi": 0.4}, "design": {"covariates": {"elev": "Normal(0, 1)"}}}
    page = calibration_page(**vars(calibration) | {"run": calibration.run | {"model": model}})
    assert "design.covariates.elev" in page and "truth.psi" not in page


def test_pages_open_with_the_answer_and_the_warnings(pages, closed, bounds):
    N = closed.summary().loc["N"]
    assert f"(N) is most likely {N['mode']:.0f} ({N['hdi_low']:.0f} to {N['hdi_high']:.0f} with" in opening(
        pages["closed"]
    )
    assert "(psi) rises with elev; shows no clear effect of habitat" in opening(pages["occupancy"])
    assert "(p) falls with wind" in opening(pages["occupancy"])
    assert "Abundance (N) depends on the priors" in opening(pages["sensitivity"])
    assert "Not calibrated: 1 of 2" in opening(pages["calibration"]) and "[poor_fits]" in opening(pages["calibration"])
    assert "error, for psi with sites = 30, visits = 2 (70.0%)." in opening(pages["coverage"])
    cut = opening(fit_page(bounds.fits["N ~ DiscreteUniform(0, 60)"]))
    assert "Read the warning" in cut and "[prior_bound]" in cut and "No warnings" not in cut
    assert "Freeman-Tukey" in pages["closed"] and "Freeman-Tukey" not in pages["occupancy"]


def test_a_sign_is_a_direction_only_for_a_lone_straight_term():
    def answer(formula):
        return opening(fit_page(made_up(je.Occupancy(psi=formula), birds(30), draws=20)))

    assert "rises with elev" in answer("~ log(elev)")
    for formula in ("~ elev + I(elev**2)", "~ I(1 / elev)", "~ elev * route", "~ poly(elev, 2)"):
        assert "rises with" not in answer(formula) and "depends on elev" in answer(formula)


def test_labels_stay_text_and_nothing_failed(pages, rich, closed, bounds):
    fragments = [each._repr_html_() for each in (rich, bounds, closed.check())]
    for page in [*pages.values(), *fragments]:
        assert "<b id" not in page and FAULT not in page and "<svg" in page
        assert not any(re.search("nan|inf", path) for path in re.findall(r' (?:d|points|x|y)="([^"]*)"', page))
    assert "&lt;b id=x&gt;" in pages["occupancy"] and not any("<html" in page for page in fragments)


MEASURING = """<!doctype html><link rel="icon" href="data:,"><pre id="found"></pre><script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => ({
  name: frame.name,
  plots: [...frame.contentDocument.querySelectorAll("svg")].map(each => each.getBBox().width),
  overflow: frame.contentDocument.documentElement.scrollWidth - frame.contentDocument.documentElement.clientWidth,
  requests: frame.contentWindow.performance.getEntriesByType("resource").length,
  injected: frame.contentDocument.querySelectorAll("#x, script").length,
})));
</script>"""


def in_chromium(pages, folder):
    """Each page's measurements at a desktop's width and a phone's, and the console's messages."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("there is no chromium on PATH")
    frames = ""
    for name, page in pages.items():
        (folder / f"{name}.html").write_text(page, encoding="utf-8")
        frames += "".join(f'<iframe name="{name}" src="{name}.html" width="{width}"></iframe>' for width in (1280, 360))
    (folder / "all.html").write_text(MEASURING + frames)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files enable-logging=stderr dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += [f"--user-data-dir={folder / 'profile'}", (folder / "all.html").as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    found = json.loads(re.search(r'<pre id="found">(.*?)</pre>', done.stdout)[1])
    return found, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


def test_reports_in_a_browser(pages, tmp_path):
    """A request would be stopped by the page's own policy, and so reach the console. The planted page shows that."""
    planted = pages["coverage"].replace("<h1>", '<img src="absent.png"><h1>')
    found, console = in_chromium(pages | {"planted": planted}, tmp_path)
    assert console and all("planted.html" in line for line in console)
    assert len(found) == 2 * len(pages) + 2
    for page in (page for page in found if page["name"] != "planted"):
        assert len(page["plots"]) >= 2 and min(page["plots"]) > 200, page
        assert page["overflow"] == page["requests"] == page["injected"] == 0, page


def test_a_report_imports_nothing_slow_and_compiles_nothing(rich, tmp_path):
    script = (
        "import sys, jaxeco\nfrom jaxeco.inference.runtime import Clock\nclock = Clock()\n"
        "jaxeco.load(sys.argv[1]).save(sys.argv[1])\n"
        "print(clock.read()['compile'], *{'matplotlib', 'arviz', 'arviz_stats', 'scipy.stats'} & set(sys.modules))"
    )
    folder = rich.save(tmp_path / "fit", report=False)
    assert not (folder / "report.html").exists()
    assert subprocess.check_output([sys.executable, "-c", script, folder], text=True).split() == ["0.0"]
    assert (folder / "report.html").read_text(encoding="utf-8").count("<svg") == fit_page(rich).count("<svg")


def test_a_report_stays_small_with_thousands_of_rows():
    page = fit_page(made_up(je.Occupancy(psi="~ elev", p="~ (1 | site)"), birds(3000), draws=20))
    assert len(page) < 200_000 and FAULT not in page
    assert "of 3,004 rows are shown" in page and "<td>occupied</td>" in page


def test_a_fault_in_drawing_loses_no_fit(rich, tmp_path, monkeypatch):
    monkeypatch.setattr(fit_charts, "series_charts", lambda *_, **__: 1 / 0)
    page = (rich.save(tmp_path / "one") / "report.html").read_text(encoding="utf-8")
    assert FAULT in page and "<svg" in page
    monkeypatch.setattr("jaxeco.report.wording.answer", lambda _: 1 / 0)
    with pytest.warns(RuntimeWarning, match="report.html could not be made"):
        folder = rich.save(tmp_path / "two")
    assert je.load(folder).summary().equals(rich.summary())


def test_counts_are_written_whole_and_labels_are_no_formulas(closed, tmp_path):
    written = pd.read_csv(closed.save(tmp_path / "fit") / "summary.csv", dtype=str, index_col="name")
    assert all(cell.isdecimal() for cell in written.loc["N", ["q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "mode"]])
    assert float(written.loc["p", "q50"]) == closed.summary().loc["p", "q50"]


def test_an_effect_is_the_prediction_at_the_stated_values(rich, monkeypatch):
    monkeypatch.setattr(fit_charts, "CURVE_DRAWS", 2000)
    (chart,) = effect_charts(as_fitted(rich), "psi", "elev")
    band, line = chart.marks
    habitat = next(level for level in ("wood", FORMULA, MARKUP) if level in chart.caption)
    found = rich.predict("psi", pd.DataFrame({"elev": line.x, "habitat": habitat}))
    np.testing.assert_allclose([band.y, line.y, band.high], found[["q2.5", "q50", "q97.5"]].T)
    assert (line.x[0], line.x[-1]) == (birds()["elev"].min(), birds()["elev"].max())


def test_even_ranks_lie_flat_and_low_ones_make_a_hump(calibration):
    low, even = (chart.marks[1] for chart in calibration_charts(calibration.table, calibration.ranks, calibration.band))
    np.testing.assert_allclose(even.y, 0, atol=1e-12)
    assert low.y.max() == low.y[50] == 0.5


def test_bins_of_whole_numbers_are_even():
    edges = bin_edges(np.arange(68, 400.0), whole=True)
    assert (edges % 1 == 0.5).all() and len(set(np.diff(edges))) == 1


@given(st.lists(st.floats(width=32), min_size=1, max_size=5), st.text())
def test_any_values_and_labels_can_be_drawn(values, label):
    marks = [Line(x=values, y=values[::-1]), Points(x=values, y=values, low=values, high=values)]
    drawn = svg.draw(Chart(label, marks, label, label))
    assert not re.search(r' (?:d|points|x|y)="[^"]*(nan|inf)', drawn)
    assert set(re.findall(r"</?(\w*)", drawn)) <= {"svg", "path", "text", "g", "polyline"}


def test_plots(rich, closed, bounds, calibration, coverage):
    import matplotlib.pyplot as plt

    plots = je.plots
    for figure, panels in [
        (plots.trace(rich, ["psi_coef", "p_coef[Intercept]"]), 5),
        (plots.posterior(closed, "N"), 1),
        (plots.prior_posterior(closed), 2),
        (plots.effects(rich), 4),
        (plots.series(made_up(je.Occupancy(p="~ time:habitat"), birds())), 1),
        (plots.check(closed), len(closed.check().table)),
        (plots.sensitivity(bounds, "N"), 1),
        (plots.calibration(calibration), 2),
        (plots.coverage(coverage, "psi"), 1),
        (plots.power(coverage), 1),
    ]:
        figure.canvas.draw()
        assert sum(bool(panel.lines) for panel in figure.axes) == panels
        plt.close(figure)
    with pytest.raises(je.InputError, match="no detection curve"):
        plots.detection(rich)
    with pytest.raises(je.InputError, match="Did you mean N"):
        plots.posterior(closed, "n")


def test_a_page_names_files_without_their_folders():
    section = model_section({"data": dict.fromkeys(TABLES, "/home/ann/table.csv")})
    assert [value for _, value in section.tables[0]["rows"]] == ["table.csv"] * len(TABLES)


def test_density_has_its_unit(rich):
    fit = made_up(je.Distance(truncation=1.5, data=UNITS), lines(), draws=20, N_covered=30.0)
    assert "Density is per km2." in fit._repr_html_() and "Density" not in rich._repr_html_()
