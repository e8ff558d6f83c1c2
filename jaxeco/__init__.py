"""Bayesian models of animal populations that you can fit, simulate and calibrate.

Names are imported when they are first used, so importing the package starts no JAX and changes no setting.
"""

from importlib import import_module
from typing import Any

from jaxeco import catalogue as _catalogue
from jaxeco import xla_flags as _xla_flags

__version__ = "0.2.0"

_PATHS = (
    *_catalogue.FAMILY_HOMES.values(),
    "families.latent.latent_multinomial.family.LatentMultinomial",
    "protocol.numpyro_model.NumPyroModel",
    "protocol.model_file.read_model",
    "fitting.run.fit",
    "fitting.fit.Fit",
    "fitting.fit.Check",
    "fitting.several.compare",
    "fitting.several.average",
    "checks.averaging.Average",
    "fitting.model_set.ModelSet",
    "fitting.sensitivity.sensitivity",
    "fitting.sensitivity.Sensitivity",
    "experiments.simulation.simulate",
    "experiments.calibration.calibrate",
    "experiments.calibration.Calibration",
    "experiments.coverage.coverage",
    "experiments.coverage.Coverage",
    "experiments.loading.load",
    "errors.InputError",
    "errors.InferenceWarning",
)
_HOMES = {path.rpartition(".")[2]: path for path in _PATHS}
_MODULES = ("plots", "toolkit")

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _xla_flags.request_fused_loops()
    return import_module(f"{__name__}.{name}") if name in _MODULES else _catalogue.imported(_HOMES[name])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
