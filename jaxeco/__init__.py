"""Bayesian models of animal populations that you can fit, simulate and calibrate.

Names are imported when they are first used, so importing the package starts no JAX and changes no setting.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "CJS": "families.cjs",
    "Closed": "families.closed",
    "Community": "families.community",
    "Cooccurrence": "families.cooccurrence",
    "Distance": "families.distance",
    "DynamicOccupancy": "families.dynamic_occupancy",
    "Harvest": "families.harvest",
    "JollySeber": "families.jolly_seber",
    "LatentMultinomial": "families.latent_multinomial",
    "Loglinear": "families.loglinear",
    "Misidentification": "families.misidentification",
    "NumPyroModel": "families.numpyro_model",
    "Occupancy": "families.occupancy",
    "Recovery": "families.recovery",
    "TwoSided": "families.two_sided",
    "read_model": "families.model_file",
    "fit": "results.fitting",
    "Fit": "results.fit",
    "Check": "results.checks",
    "compare": "results.comparison",
    "average": "results.averaging",
    "Average": "results.averaging",
    "sensitivity": "results.sensitivity",
    "Sensitivity": "results.sensitivity",
    "simulate": "experiments.simulation",
    "calibrate": "experiments.calibration",
    "Calibration": "experiments.calibration",
    "coverage": "experiments.coverage",
    "Coverage": "experiments.coverage",
    "load": "experiments.loading",
    "InputError": "errors",
    "InferenceWarning": "errors",
}
_MODULES = ("plots", "toolkit")
__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module(f"{__name__}.xla_flags").request_fused_loops()
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
