"""The cache on disk spares tracing and compiling, heals itself, and is never stale."""

import os
import shutil
import subprocess
import sys
import threading
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco import xla_flags
from jaxeco.inference import program_store, programs, runtime, signature
from jaxeco.inference.maximum import likelihood
from jaxeco.terms import gamma
from tests.fits import UNITS, lines

COUNTS = np.arange(4.0, dtype=np.float32)
LOG_FACTORIALS = np.log([1, 1, 2, 6])
SETTINGS = {}


@pytest.fixture
def work(tmp_path, monkeypatch):
    """Runs a function as a new process would, and says which of tracing and compiling that took."""
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    done, finish, compile_with = [], programs.Program._finish, programs.compile_with
    monkeypatch.setattr(programs.Program, "_finish", lambda *given: (done.append("trace"), finish(*given))[1])
    monkeypatch.setattr(programs, "compile_with", lambda *given: (done.append("compile"), compile_with(*given))[1])

    def work(function=gamma.log_factorial, argument=COUNTS, expected=LOG_FACTORIALS):
        done.clear()
        monkeypatch.setattr(runtime, "_programs", OrderedDict())
        np.testing.assert_allclose(runtime.run(function, argument), expected, atol=1e-5)
        return done

    return work


def test_a_second_process_neither_traces_nor_compiles(work):
    assert work() == ["trace", "compile"]
    assert work() == []
    assert work(argument=COUNTS[:3], expected=LOG_FACTORIALS[:3]) == ["trace", "compile"]


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:50] + b"?" + old[51:]])
def test_a_damaged_entry_is_replaced(work, damage):
    work()
    for entry in list(program_store.folder().iterdir()):
        entry.write_bytes(damage(entry.read_bytes()))
        assert "trace" in work()
        assert work() == []


def test_a_failed_write_leaves_nothing_and_heals(work, monkeypatch):
    def full(*_):
        raise OSError("No space left")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", full)
        work()
    assert not list(program_store.folder().iterdir())
    assert work() == ["trace", "compile"] and work() == []


def test_another_processor_or_jax_compiles_again(work, monkeypatch):
    work()
    monkeypatch.setattr(signature, "_processor", lambda: ["another"])
    assert work() == ["trace", "compile"]
    monkeypatch.setattr(jax, "__version__", "99")
    assert work() == ["trace", "compile"]


def scaled(values):
    return values * SETTINGS["weights"][-4:] + (SETTINGS["weights"] * values[0]).sum()


def test_a_users_code_is_always_traced_and_compiled_when_it_has_changed(work):
    SETTINGS["weights"] = np.ones(3000, np.float32)
    work(scaled, expected=COUNTS)
    assert work(scaled, expected=COUNTS) == ["trace"]
    SETTINGS["weights"] = np.r_[np.ones(2999), 2].astype(np.float32)
    work(scaled, expected=[0, 1, 2, 6])


def test_a_replaced_part_of_jaxeco_neither_meets_nor_leaves_a_stale_program(work, monkeypatch):
    work()
    with monkeypatch.context() as patch:
        patch.setattr(gamma, "log_gamma", lambda x: x)
        work(expected=COUNTS + 1)
    assert work() == []


def test_a_function_that_calls_python_still_runs(work):
    def by_callback(values):
        return jax.pure_callback(lambda given: 2 * np.asarray(given), values, values)

    assert work(by_callback, expected=2 * COUNTS) == work(by_callback, expected=2 * COUNTS) == ["trace", "compile"]
    with runtime.computing():
        assert runtime.compiled(by_callback, np.int32(0))(np.int64(4)) == 8


def test_an_array_of_another_shape_is_refused():
    with pytest.raises(TypeError, match=r"shape \(4,\)"):
        runtime.compiled(jnp.negative, COUNTS)(COUNTS.reshape(2, 2))


def test_source_that_changed_since_it_was_imported_names_nothing(work, monkeypatch):
    monkeypatch.setattr(xla_flags, "IMPORTED", 0.0)
    assert work() == ["trace", "compile"] and work() == ["trace"]


def test_the_oldest_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    monkeypatch.setattr(program_store, "MOST_BYTES", 300)
    names = [signature.digest(number) for number in range(3)]
    for age, name in enumerate(names):
        program_store.write(name, bytes(100))
        os.utime(program_store.folder() / name, (age, age))
        (program_store.folder() / "notes").write_bytes(bytes(1000))
    assert {path.name for path in program_store.folder().iterdir()} == {*names[1:], "notes"}


def test_no_wait_is_without_a_time_limit(monkeypatch):
    """Windows would deliver no Ctrl-C in such a wait. Here the interrupt arrives only between two looks."""

    class Queue(runtime.queue.SimpleQueue):
        def get(self, block=True, timeout=None):
            assert timeout is not None
            raise KeyboardInterrupt

    monkeypatch.setattr(runtime.queue, "SimpleQueue", Queue)
    release = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        list(runtime.on_threads(lambda _: release.wait(), [0], 1))
    release.set()


def python(code, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], env=os.environ | environment, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="this JAX needs no flag")
def test_a_flag_that_came_too_late_is_told():
    code = (
        "import jax, warnings; jax.numpy.ones(1); from jaxeco import xla_flags\n"
        "with warnings.catch_warnings(record=True) as said: xla_flags.say_if_too_late()\n"
        "print(said[0].message)"
    )
    assert "JAX computed before jaxeco" in python(code, XLA_FLAGS="")


FIT = """
import sys; sys.path.insert(0, sys.argv[1])
import jaxeco as je
from jaxeco.inference import programs
traced, finish = [], programs.Program._finish
programs.Program._finish = lambda *given: (traced.append(1), finish(*given))
fit = je.Occupancy().fit([[0, 1], [0, 0], [1, 1]], chains=1, draws=20, warmup=50, quiet=True)
print(len(traced), fit.tree["posterior"]["psi"].values.tobytes().hex())
"""


@pytest.mark.slow
def test_a_cold_and_a_warm_fit_are_the_same_and_an_upgrade_is_not(tmp_path):
    shutil.copytree(Path(je.__file__).parent, tmp_path / "jaxeco")
    cold, warm = (python(FIT, str(tmp_path), JAXECO_CACHE=str(tmp_path)).split() for _ in range(2))
    assert int(cold[0]) > 0 and warm == ["0", cold[1]]
    source = tmp_path / "jaxeco/sums/hashing.py"
    source.write_text(source.read_text().replace("0x9E3779B9", "0x9E3779BB"))
    assert python(FIT, str(tmp_path), JAXECO_CACHE=str(tmp_path)).split()[1] != cold[1]


def test_a_result_that_holds_a_node_is_loaded_without_tracing(work, double):
    """Distance sampling keeps its predictor for sigma among the data."""
    model = je.Distance(truncation=1, data=UNITS)
    study = model.bind(model.survey(lines()))
    done, shapes = work(), []
    for _ in range(2):
        done.clear()
        runtime._programs.clear()
        shapes.append(runtime.compiled(likelihood._prepare, study, study.observed).returns)
    assert not done and jax.tree.flatten(shapes[0]) == jax.tree.flatten(shapes[1])
