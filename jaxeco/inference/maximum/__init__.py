"""Maximum likelihood.

likelihood.py  a study's likelihood and quantities as functions of a position, compiled once
search.py      the maximum, from several starts
stencil.py     standard errors and intervals for any function of the quantities
estimates.py   all that one fit reports, with its boundaries and ridges
profile.py     profile intervals
batched.py     a plainer fit that runs within compiled code, for experiments
"""

from jaxeco.inference.maximum.batched import maximise, wald

__all__ = ["maximise", "wald"]
