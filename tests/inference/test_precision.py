import numpy as np

from jaxeco.inference.precision import magnitude, precision_cautions


def test_large_densities_and_counts_are_warned_of_in_single_precision_alone():
    small, large = np.array([[-300.0, -np.inf, np.nan]]), np.array([-2e5])
    assert not precision_cautions("single", magnitude(small, np.array([50])))
    assert not precision_cautions("double", magnitude(large))
    for largest in (magnitude(large), magnitude(small, np.array([200_000]))):
        (caution,) = precision_cautions("single", largest)
        assert "200,000" in caution.message and "--precision double" in caution.message
