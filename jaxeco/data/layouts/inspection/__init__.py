"""Telling what a table holds, and which family could take it."""
