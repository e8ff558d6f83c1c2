"""Windows is imitated here: a file that Excel has open can be neither moved, replaced nor opened for writing."""

import os
import stat
from pathlib import Path

import pandas as pd
import pytest

import jaxeco as je
from jaxeco.results import files, storage

NAMES = ("posterior.nc", "summary.csv", "survey.npz")


def write_run(folder, mark, names=NAMES):
    with storage.staged(storage.claim(folder, mark, overwrite=True)) as scratch:
        for name in names:
            (scratch / name).write_text(mark)
        record = {"format_version": storage.FORMAT_VERSION, "kind": "fit", "fingerprint": mark}
        storage.write_json(record, scratch / storage.RUN_FILE)


def contents(folder):
    return {path.name: path.read_text() if path.is_file() else None for path in folder.iterdir()}


def lock(monkeypatch, locked):
    move = Path.replace

    def replace(source, target):
        if locked in (source, target):
            raise PermissionError(13, "The process cannot access the file because it is being used")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)


@pytest.mark.parametrize("name", [*NAMES, "states.csv", "run.json"])
def test_a_locked_file_leaves_the_old_run_whole_and_is_named(name, tmp_path, monkeypatch):
    write_run(tmp_path, "old", (*NAMES, "states.csv"))
    before = contents(tmp_path)
    with monkeypatch.context() as windows:
        lock(windows, tmp_path / name)
        with pytest.raises(je.InputError, match=f"Close {name}"):
            write_run(tmp_path, "new")
    assert contents(tmp_path) == before
    write_run(tmp_path, "new")
    assert {contents(tmp_path)[each] for each in NAMES} == {"new"} and len(contents(tmp_path)) == 4


def test_a_locked_file_is_named_before_the_run(tmp_path, monkeypatch):
    write_run(tmp_path, "old")
    opened = Path.open

    def open_unless_locked(path, mode="r", *more, **options):
        if path.name == "summary.csv" and "+" in mode:
            raise PermissionError(13, "Permission denied")
        return opened(path, mode, *more, **options)

    monkeypatch.setattr(files, "_locks_files", lambda: True)
    monkeypatch.setattr(Path, "open", open_unless_locked)
    with pytest.raises(je.InputError, match=r"Close summary\.csv"):
        storage.claim(tmp_path, "new", overwrite=True)


def test_a_locked_table_is_named(tmp_path, monkeypatch):
    files.save_table(pd.DataFrame({"a": [1]}), tmp_path / "table.csv", False)
    lock(monkeypatch, tmp_path / "table.csv")
    with pytest.raises(je.InputError, match=r"Close table\.csv"):
        files.save_table(pd.DataFrame({"a": [2]}), tmp_path / "table.csv", True)
    assert contents(tmp_path) == {"table.csv": "a\n1\n"}


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("moves", range(8))
def test_a_run_that_is_stopped_at_any_move_leaves_one_whole_run(moves, is_killed, tmp_path, monkeypatch):
    """Ctrl-C puts the old one back. After a kill, which allows no more moves, the next run completes the new one."""
    write_run(tmp_path, "old")
    move, made = Path.replace, []

    def replace(source, target):
        made.append(source)
        if len(made) == moves + 1 or (is_killed and len(made) > moves):
            raise KeyboardInterrupt
        return move(source, target)

    with monkeypatch.context() as stopping, pytest.raises(KeyboardInterrupt):
        stopping.setattr(Path, "replace", replace)
        write_run(tmp_path, "new")
    storage.claim(tmp_path, "next", overwrite=True)
    expected = "new" if is_killed and moves else "old"
    assert {storage.held_in(tmp_path), *(contents(tmp_path)[name] for name in NAMES)} == {expected}


def test_no_folder_is_made_private(tmp_path, monkeypatch):
    """Windows gives a folder of mode 0o700 an access list of its own, which all that is made in it keeps for good."""
    modes, make = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: modes.append(mode) or make(path, mode))
    (tmp_path / "ordinary").mkdir()
    for mark in ("old", "new"):
        write_run(tmp_path / "fit", mark)
    files.save_table(pd.DataFrame({"a": [1]}), tmp_path / "table.csv", False)
    assert len(modes) > 4 and set(modes) == {0o777}
    assert len({stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("fit", "ordinary")}) == 1


def test_a_users_own_file_is_not_replaced_by_one_that_the_earlier_run_lacked(tmp_path):
    write_run(tmp_path, "old")
    (tmp_path / "datasets.csv").write_text("mine")
    with pytest.raises(je.InputError, match=r"datasets\.csv of your own"):
        write_run(tmp_path, "new", ("datasets.csv",))
    assert contents(tmp_path)["datasets.csv"] == "mine"
