import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxeco.cli import OBJECTS_BETWEEN_COLLECTIONS
from jaxeco.inference import runtime
from tests.fits import bounds, closed, rich  # noqa: F401  Fixtures that several folders share.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure():
    """Most of the suite's time is compilation, so all but the samplers are compiled without optimisation."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    flags = ["--xla_backend_optimization_level=0"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * version("jax").startswith("0.10.")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
    as_shipped, samplers = runtime._options_for, ("in_lanes", "transitions", "_report")
    runtime._options_for = lambda function: (
        as_shipped(function) if getattr(function, "__name__", "") in samplers else {}
    )


def pytest_make_parametrize_id(val, argname):
    """A packed file holds the time, and every worker must give a test the same name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def shared():
    """The folder of public data sets beside the checkout, which cannot be shipped."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return SHARED


@pytest.fixture
def unoptimised(monkeypatch):
    """For a test that samples so little that optimising its sampler would cost more than it saves."""
    monkeypatch.setattr(runtime, "_options_for", lambda function: {})


@pytest.fixture
def double():
    """Double precision, for tests that call compiled pieces directly."""
    with jax.enable_x64(True):
        yield
