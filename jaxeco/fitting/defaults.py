"""Defaults that the functions and the commands share. It imports nothing, so that `--help` starts no JAX."""

CHAINS, DRAWS = 4, 1000
METHODS = POSTERIOR, MAXIMUM = "mcmc", "ml"
