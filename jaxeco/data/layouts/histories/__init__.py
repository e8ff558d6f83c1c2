"""Capture histories."""
