"""Distributions of individual covariates."""
