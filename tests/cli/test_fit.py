import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxeco as je
from jaxeco.cli import main

HISTORIES = "y1,y2,y3,freq\n1,0,0,9\n0,1,0,8\n0,0,1,9\n1,1,0,2\n0,1,1,1\n1,0,1,1\n"
MODEL = 'family = "closed"\n[priors]\nN = "DiscreteUniform(0, {bound})"\n[data]\nfile = "histories.csv"\n'

pytestmark = pytest.mark.xdist_group("cli")


@pytest.fixture
def jaxeco(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds wide.toml and tight.toml, and gives its code, output and errors."""
    (tmp_path / "histories.csv").write_text(HISTORIES)
    (tmp_path / "wide.toml").write_text(MODEL.format(bound=10**6))
    (tmp_path / "tight.toml").write_text(MODEL.format(bound=60))
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxeco", *arguments])
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code, *capsys.readouterr()

    return run


def test_a_fit_is_written_whole_and_opens_in_a_new_process(jaxeco, tmp_path):
    code, printed, errors = jaxeco("fit", "wide.toml", "--strict")
    assert code == 0, errors
    assert "p ~ Uniform(0, 1)" in printed and "\x1b" not in printed + errors
    row = pd.read_csv(tmp_path / "wide-fit/summary.csv", dtype=str).set_index("name").loc["N"]
    assert all(row[column].isdigit() for column in ("q2.5", "q50", "q97.5", "hdi_low", "hdi_high", "mode"))
    run = json.loads((tmp_path / "wide-fit/run.json").read_text())
    assert run["model"]["priors"] == {"N": "DiscreteUniform(0, 1000000)", "p": "Uniform(0, 1)"}
    assert run["format_version"] == 1 and set(run["cpu_seconds"]) == {"compile", "sample"}
    (tmp_path / "histories.csv").unlink()
    script = (
        "import arviz_stats, jaxeco\n"
        "print(arviz_stats.summary(jaxeco.load('wide-fit').tree, round_to='none').loc['N', 'mean'])"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(float(row["mean"]))


def test_a_warning_goes_to_standard_error_and_exits_3_under_strict(jaxeco):
    assert jaxeco("fit", "tight.toml")[0] == 0
    code, _, errors = jaxeco("fit", "tight.toml", "--strict")
    assert code == 3
    assert "warning [prior_bound]" in errors


def test_other_results_are_never_replaced_silently(jaxeco, tmp_path):
    jaxeco("fit", "wide.toml", "--out", "kept")
    before = (tmp_path / "kept/summary.csv").read_text()
    code, _, errors = jaxeco("fit", "wide.toml", "--out", "kept", "--seed", "1")
    assert code == 2 and "--overwrite" in errors
    assert (tmp_path / "kept/summary.csv").read_text() == before
    assert jaxeco("fit", "wide.toml", "--out", "kept", "--seed", "1", "--overwrite")[0] == 0
    assert (tmp_path / "kept/summary.csv").read_text() != before
    assert jaxeco("fit", "wide.toml", "--out", ".", "--overwrite")[0] == 2
    assert jaxeco("simulate", "tight.toml", "--out", "histories.csv")[0] == 2
    assert (tmp_path / "histories.csv").read_text() == HISTORIES


def test_a_simulated_file_can_be_fitted(jaxeco):
    assert jaxeco("simulate", "tight.toml", "--out", "simulated.csv")[0] == 0
    assert jaxeco("fit", "tight.toml", "--data", "simulated.csv")[0] == 0


def test_a_model_reads_its_own_simulation_though_its_file_has_other_names(tmp_path):
    rows = [(plot, day, "Ann", int(plot == day)) for plot in range(1, 5) for day in range(1, 5)]
    long = pd.DataFrame([*rows, (9, 1, "Bo", 1)], columns=["plot", "day", "who", "heard"])
    layout = {"columns": {"site": "plot", "visit": "day", "y": "heard"}, "keep": {"who": "Ann"}, "seasons": 2}
    model = je.DynamicOccupancy(data={"file": long} | layout)
    table = model.simulate()
    table.to_csv(tmp_path / "simulated.csv", index=False)
    for data in (table, tmp_path / "simulated.csv"):
        assert model.survey(data).coords == model.survey().coords
    assert "simulated_by" not in je.Occupancy().simulate({"sites": 2, "visits": 2})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('family = "closd"', "Did you mean closed"),
        ("family = closed", "not valid TOML"),
        ('p = "~ 1"', "family is missing"),
        ('family = "closed"\nprior = 1', "Did you mean priors"),
        ('family = "closed"\npriors = "Flat"', "must be a table"),
        ('family = "closed"\nformat_version = 7', "Upgrade"),
        ('family = "closed"', "no data"),
        ('family = "closed"\n[data]\nfile = "absent.csv"', "absent.csv"),
        (MODEL.format(bound=10), "at least 30"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_no_output(jaxeco, tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    code, _, errors = jaxeco("fit", "bad.toml", "--out", "out")
    assert code == 2 and errors.count("\n") == 1
    assert "bad.toml" in errors and words in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_from_a_windows_editor_is_read(tmp_path, encoding):
    (tmp_path / "model.toml").write_text('family = "Closed"\r\np = "~ time"\r\n', encoding=encoding)
    assert je.read_model(tmp_path / "model.toml").p == "~ time"


def test_too_few_draws_are_not_called_converged():
    with pytest.warns(je.InferenceWarning, match="not_converged.*Raise draws"):
        je.Occupancy().fit([[0, 1], [0, 0], [1, 1]], draws=20, warmup=10, quiet=True)


def test_one_visit_cannot_separate_occupancy_from_detection():
    with pytest.warns(je.InferenceWarning, match="not_identified.*psi, p"):
        je.Occupancy().fit(pd.DataFrame({"y1": [0, 1, 0, 0, 1] * 6}), quiet=True)


def test_help_starts_no_jax_and_importing_changes_no_setting():
    script = (
        "import os, sys; before = dict(os.environ); import jaxeco; assert dict(os.environ) == before\n"
        "from jaxeco.cli import main; sys.argv = ['jaxeco', 'calibrate', '--help']\n"
        "try: main()\nexcept SystemExit: assert 'jax' not in sys.modules and 'pandas' not in sys.modules\n"
        "assert os.environ['XLA_FLAGS'].startswith('--xla_cpu_enable_fast_math=false')\n"
        "import jax; jaxeco.Occupancy().simulate({'sites': 3, 'visits': 2})\n"
        "assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None"
    )
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"XLA_FLAGS": "--xla_cpu_enable_fast_math=false"}
    )


@pytest.mark.parametrize("command", ["fit", "sensitivity", "simulate", "calibrate", "coverage"])
def test_a_data_file_in_the_place_of_a_model_is_pointed_to_inspect(jaxeco, tmp_path, command):
    code, _, errors = jaxeco(command, "histories.csv")
    assert code == 2 and "jaxeco inspect histories.csv" in errors
    (tmp_path / "model.txt").write_text('family = "closd"', encoding="utf-16")
    assert "Did you mean closed" in jaxeco(command, "model.txt")[2]


@pytest.mark.parametrize(
    ("freq", "family", "z"),
    [((10, 10, 10), "closed", "0.0"), ((20, 20, 2), "cjs", "-3.9"), ((0, 0, 9), "closed", "4.2")],
)
def test_inspect_starts_from_an_open_model_if_captures_are_bunched(jaxeco, tmp_path, freq, family, z):
    """Two captures in three occasions are 1, 1 or 2 apart, so the span has mean 4 / 3 and variance 2 / 9."""
    (tmp_path / "pairs.csv").write_text("y1,y2,y3,freq\n1,1,0,{}\n0,1,1,{}\n1,0,1,{}\n".format(*freq))
    (tmp_path / "start.toml").write_text(printed := jaxeco("inspect", "pairs.csv")[1])
    assert je.read_model(tmp_path / "start.toml").name == family and f"z = {z}" in printed


@pytest.mark.parametrize(
    "text", ["Sample.Label,Effort,distance\nA,2,5\nB,3,9\n", "effort,[0-5),[5-10)\n2,4,1\n3,2,0\n"]
)
def test_inspect_prints_a_line_for_the_units_of_distances(jaxeco, tmp_path, text):
    (tmp_path / "lines.csv").write_text(text)
    (tmp_path / "start.toml").write_text(jaxeco("inspect", "lines.csv")[1].replace("# units = ", "units = "))
    assert je.read_model(tmp_path / "start.toml").survey().facts["units"]["area"] == "ha"
