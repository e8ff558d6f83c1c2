"""Priors: their text, and which parameter gets which."""
