"""Lanes fit the memory that there is, and running out of it loses nothing."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.inference import batches, runtime
from jaxeco.inference.effort import Effort

INDEXES = np.arange(100, 164)


def batch():
    return batches.Batch(None, 0, 0, Effort(10, 1, 0.8), "cpu", "double", lanes=16, capacity=64)


@pytest.fixture
def device(monkeypatch):
    """A stand-in for the compiler and the device: a lane takes 100 bytes, and more than `holds` lanes run out."""
    device = SimpleNamespace(memory=1e9, holds=16, compiled=[], ran=[], error="RESOURCE_EXHAUSTED: Out of memory")

    def compiled(function, *arguments, lanes, mesh):
        def program(trial, seed, indexes, attempt, effort):
            if lanes > device.holds:
                raise jax.errors.JaxRuntimeError(device.error)
            device.ran.append(lanes)
            return {"twice": 2 * indexes}

        device.compiled.append(lanes)
        program.memory = 100 * lanes
        return program

    monkeypatch.setattr(runtime, "compiled", compiled)
    monkeypatch.setattr(batches, "memory_for_lanes", lambda _: device.memory)
    return device


def test_lanes_are_sized_by_the_compilers_account(device):
    device.memory = 450
    assert list(batch().run(INDEXES)["twice"]) == list(2 * INDEXES)
    assert device.ran == [4] * 4 and set(device.compiled) == {16, 4}


def test_lanes_are_halved_when_memory_runs_out_and_stay_so(device):
    device.holds, one = 5, batch()
    assert list(one.run(INDEXES)["twice"]) == list(2 * INDEXES)
    device.compiled.clear()
    one.run(INDEXES[:3])
    assert set(device.ran) == set(device.compiled) == {4}


def test_one_lane_too_many_is_a_refusal_and_other_errors_pass(device):
    device.holds = 0
    with pytest.raises(je.InputError, match="ran out of memory with a single lane"):
        batch().run(INDEXES)
    device.error = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        batch().run(INDEXES)


def test_auto_is_the_cpu_for_a_small_fit_and_a_named_device_holds(monkeypatch):
    cpu, gpus = jax.local_devices(backend="cpu"), [SimpleNamespace(platform="gpu", id=id) for id in (0, 1)]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend == "cpu" else gpus)
    model = je.Occupancy(design={"sites": 30, "visits": 3})
    small = model.bind(model.survey_to_simulate())
    large = small.replace(observed={"y": np.zeros(2_000_000, np.int8)})
    assert runtime.device_for_fit("auto", small) is cpu[0]
    assert runtime.device_for_fit("auto", large) is runtime.device_for_fit("gpu", small) is gpus[0]
    assert runtime.device_of({"device": "gpu:1"}) is gpus[1] and runtime.device_of({"device": "cpu:0"}) is cpu[0]
    with runtime.computing("single", cpu[0]), runtime.computing():
        assert jax.default_device.value is cpu[0] and jax.default_matmul_precision.value == "highest"
