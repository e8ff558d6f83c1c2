import numpy as np
import pandas as pd
import pytest

from jaxeco.data.source import Source


@pytest.fixture
def saved(tmp_path):
    """A Source for a file with this text or these bytes."""

    def save(content, name="data.csv", **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Source.from_settings({"file": name, **settings}, tmp_path)

    return save


@pytest.fixture
def public(shared):
    """A Source for one of the public data sets beside the checkout."""
    folder = shared / "data"
    return lambda file, **settings: Source.from_settings({"file": file, **settings}, folder)


@pytest.fixture(scope="session")
def assert_same():
    """Two surveys have the same observations and covariates and, unless told otherwise, the same labels."""

    def check(first, second, labels=True):
        assert not labels or first.coords == second.coords
        for ours, theirs in ((first.observed, second.observed), (first.covariates, second.covariates)):
            ours, theirs = ({name.lower(): value for name, value in side.items()} for side in (ours, theirs))
            assert set(ours) == set(theirs)
            for name, variable in ours.items():
                assert (variable.dims, variable.dtype) == (theirs[name].dims, theirs[name].dtype), name
                if variable.dtype == float:
                    np.testing.assert_allclose(variable.values, theirs[name].values, rtol=1e-12, err_msg=name)
                else:
                    left, right = (np.where(pd.isna(v.values), None, v.values) for v in (variable, theirs[name]))
                    assert left.tolist() == right.tolist(), name

    return check
