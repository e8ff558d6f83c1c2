"""The manual's examples run, its links lead somewhere, and the shipped models take their data."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest

import jaxeco as je
from jaxeco.inference import runtime
from jaxeco.protocol.model_file import model_from
from jaxeco.protocol.registry import BUILT_IN

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODELS = sorted((ROOT / "models").rglob("*.toml"))
IN_ONE_SESSION = [ROOT / "docs" / name for name in ("fitting.md", "prediction.md", "checking.md")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def stem(paths):
    return paths[0].stem if isinstance(paths, list) else paths.stem


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning")
@pytest.mark.xdist_group("engine")
@pytest.mark.parametrize(
    "pages",
    [IN_ONE_SESSION, *([page] for page in PAGES if page not in IN_ONE_SESSION and blocks(page, "python"))],
    ids=stem,
)
def test_python_examples_run(pages, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for page in pages:
        for block in blocks(page, "python"):
            exec(compile(block, page, "exec"), names)
    assert names["je"] is je


@pytest.mark.slow
@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted((ROOT / "docs/tutorials").glob("*.md"))], ids=stem)
def test_a_tutorial_runs_without_a_warning_and_prints_what_it_shows(page, tmp_path):
    """Each mean may differ by a fifth of its sd, which is over eight Monte Carlo errors."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    for block in (block for block in blocks(page, "toml") if block.startswith("# ")):
        (tmp_path / block.split()[1]).write_text(block)
    for block in blocks(page, "csv"):
        (tmp_path / "heights.csv").write_text(block)
    printed = ""
    for command in "".join(blocks(page, "sh")).splitlines():
        done = subprocess.run(
            [sys.executable, "-m", *shlex.split(command)], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0 and "warning [" not in done.stderr, done.stderr
        printed += done.stdout
    assert printed
    for row, mean, sd, *_ in (line.split() for block in blocks(page, "text") for line in block.splitlines()[1:]):
        found = re.search(rf"^{re.escape(row)} +(\S+)", printed, re.MULTILINE)
        assert float(found[1]) == pytest.approx(float(mean), abs=float(sd) / 5)


def test_model_files_in_the_manual_are_valid():
    found = [tomllib.loads(block) for page in PAGES for block in blocks(page, "toml")]
    assert {model_from(settings).name for settings in found if "family" in settings} == set(BUILT_IN)


@pytest.mark.parametrize("page", PAGES, ids=stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


@pytest.mark.parametrize("path", MODELS, ids=stem)
def test_a_shipped_model_takes_its_data(path):
    model = je.read_model(path)
    survey = model.survey() if model.data.get("file") else model.survey_to_simulate()
    with runtime.computing():
        model.bind(survey).refuse_impossible(survey.name)
    is_printed = survey.name == "hare_frequencies.csv"
    assert is_printed or "simulated" in path.read_text().lower()


def test_every_family_has_a_page_and_a_model():
    assert {page.stem for page in PAGES} >= set(BUILT_IN)
    assert {je.read_model(path).name for path in MODELS} == set(BUILT_IN)
