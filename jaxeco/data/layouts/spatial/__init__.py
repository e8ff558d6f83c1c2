"""Captures at detectors whose places are known."""
