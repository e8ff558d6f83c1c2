"""Data set i is the same however it is run, and no work is lost."""

import errno
import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.experiments.chunks import Chunks
from jaxeco.inference import runtime

MODEL = 'family = "occupancy"\n[design]\nsites = 30\nvisits = 3\n'
DATASETS = 203
AS_IN_A_TERMINAL = "import signal, jaxeco.cli; signal.signal(2, signal.default_int_handler); jaxeco.cli.main()"

pytestmark = [pytest.mark.filterwarnings("ignore::jaxeco.errors.InferenceWarning"), pytest.mark.xdist_group("engine")]


def calibrate(**options):
    options = {"datasets": DATASETS, "quiet": True, "report": False} | options
    return je.calibrate(je.Occupancy(design={"sites": 30, "visits": 3}), **options)


def command(folder, *flags):
    (folder / "model.toml").write_text(MODEL)
    flags = "--datasets", str(DATASETS), "--no-report", "--out", folder / "out", *flags
    return [sys.executable, "-m", "jaxeco", "calibrate", folder / "model.toml", *flags]


@pytest.fixture(scope="module")
def reference():
    return calibrate()


def test_results_do_not_depend_on_chunks_or_workers(reference):
    other = calibrate(chunk=50, workers=1)
    assert list(other.datasets["dataset"]) == list(range(DATASETS))
    assert other.tree.identical(reference.tree)
    assert calibrate(datasets=20).ranks.equals(reference.ranks.head(20))
    assert not calibrate(seed=1).ranks.equals(reference.ranks)


def test_progress_shows_between_chunks(capsys):
    calibrate(chunk=50, quiet=False)
    lines = capsys.readouterr().err.splitlines()
    assert "Data sets: 50 of 203" in lines and "Data sets: 203 of 203" in lines


def test_a_loop_of_fits_keeps_no_more_programs_or_arrays(reference):
    def held(seed):
        calibrate(datasets=5, seed=seed)
        gc.collect()
        return len(runtime._programs), len(jax.live_arrays())

    assert held(0) == held(1) == held(2)


def test_a_simulated_table_is_the_first_data_set(reference):
    truth = je.Occupancy(design={"sites": 30, "visits": 3}).simulate().attrs["truth"]
    assert truth == pytest.approx({name: float(reference.tree["truth"][name][0, 0]) for name in truth})


@pytest.mark.slow
def test_lanes_sharded_over_devices_get_the_same_data_sets(reference, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    subprocess.run(command(tmp_path, "--strategy", "vmap", "--chunk", "128"), env=environment, check=True)
    sharded = je.load(tmp_path / "out")
    assert sharded.run["device"] == "cpu:0,1,2"
    for name, values in reference.tree["truth"].items():
        np.testing.assert_allclose(sharded.tree["truth"][name], values, rtol=1e-9)
    assert np.corrcoef(sharded.ranks["psi"], reference.ranks["psi"])[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_resumes_to_the_same_result(reference, tmp_path, stop):
    arguments = command(tmp_path, "--chunk", "1", "--workers", "1")
    # A test run in the background inherits an ignored SIGINT, which a terminal's command does not.
    arguments[1:3] = "-c", AS_IN_A_TERMINAL
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as running:
        while running.poll() is None and len(list(tmp_path.glob("out/chunks/*.npz"))) < 3:
            time.sleep(0.005)
        running.send_signal(stop)
        assert "Traceback" not in running.stderr.read()
    assert not (tmp_path / "out/run.json").exists()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/chunks/*.npz")}
    subprocess.run(command(tmp_path), check=True)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    assert je.load(tmp_path / "out").ranks.equals(reference.ranks)


def test_a_full_disk_loses_nothing(reference, tmp_path, monkeypatch):
    save, room = np.savez, iter(range(3, -100, -1))

    def until_full(path, **arrays):
        if next(room) <= 0:
            path.write_bytes(b"PK")
            raise OSError(errno.ENOSPC, "full")
        save(path, **arrays)

    with monkeypatch.context() as patch, pytest.raises(je.InputError, match="No space left"):
        patch.setattr(np, "savez", until_full)
        calibrate(out=tmp_path)
    assert len(list(tmp_path.glob("chunks/*"))) == 3
    with pytest.raises(je.InputError, match="has not finished"):
        je.load(tmp_path)
    assert calibrate(out=tmp_path).ranks.equals(reference.ranks)


def test_a_folder_that_holds_another_experiment_is_refused(tmp_path):
    calibrate(out=tmp_path, datasets=10)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(je.InputError, match=r"differs in seed \(0 there, 1 here\)\."):
        calibrate(out=tmp_path, datasets=10, seed=1)
    assert json.loads((tmp_path / "run.json").read_text())["seed"] == 0
    replaced = calibrate(out=tmp_path, datasets=10, seed=1, overwrite=True)
    assert replaced.ranks.equals(calibrate(datasets=10, seed=1).ranks)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_run_says_what_it_resumed_and_overwrite_starts_afresh(tmp_path, capsys):
    assert calibrate(out=tmp_path, datasets=10).run["resumed"] == 0
    (tmp_path / "chunks/0-0-0000003.npz").unlink()
    assert calibrate(out=tmp_path, datasets=10, quiet=False).run["resumed"] == 9
    assert "Resuming with 9 of 10" in capsys.readouterr().out
    assert calibrate(out=tmp_path, datasets=10, overwrite=True).run["resumed"] == 0
    (tmp_path / "run.json").unlink()
    assert calibrate(out=tmp_path, datasets=10, overwrite=True).run["resumed"] == 10


def test_another_versions_folder_opens_but_is_not_resumed(tmp_path, monkeypatch):
    first = calibrate(out=tmp_path, datasets=10)
    monkeypatch.setattr("jaxeco.experiments.experiment.__version__", "99")
    with pytest.raises(je.InputError, match=r"jaxeco_version \(.* there, 99 here"):
        calibrate(out=tmp_path, datasets=10)
    assert je.load(tmp_path).ranks.equals(first.ranks)


def test_a_result_can_be_saved_afterwards(reference, tmp_path):
    saved = je.load(reference.save(tmp_path, report=False))
    assert saved.ranks.equals(reference.ranks) and len(saved.datasets) == DATASETS
    other = calibrate(datasets=10)
    with pytest.raises(je.InputError, match="overwrite"):
        other.save(tmp_path)
    assert len(je.load(other.save(tmp_path, overwrite=True, report=False)).datasets) == 10


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_result(reference, monkeypatch):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), threading.Event()

        def kill_at_the_first_chunk(*_):
            if not killed.is_set():
                os.kill(victim, signal.SIGKILL)
                killed.set()

        monkeypatch.setattr(Chunks, "save", kill_at_the_first_chunk)
        result = calibrate(client=cluster.scheduler_address)
        compiled = client.run(lambda: len(runtime._programs))
    assert killed.is_set()
    assert result.ranks.equals(reference.ranks)
    assert result.run["cpu_seconds"]["sample"] > 0
    assert 0 < max(compiled.values()) <= 9  # Three for each attempt at most, and not for each chunk.
