"""Visits to sites."""
