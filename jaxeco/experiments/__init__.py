"""Calibration and coverage: many simulated data sets, resumable, on one machine or a cluster."""
