from pathlib import Path

import pytest
from hypothesis import settings

from jaxeco.xla_flags import request_fused_loops

request_fused_loops()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    """The folder of public data sets beside the checkout, which cannot be shipped."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return SHARED


@pytest.fixture
def double():
    """Double precision, for tests that call compiled pieces directly."""
    import jax

    with jax.enable_x64(True):
        yield
