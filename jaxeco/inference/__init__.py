"""Samplers, batching and devices. Nothing here knows a family by name."""
