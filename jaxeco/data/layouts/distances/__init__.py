"""Distances along transects."""
