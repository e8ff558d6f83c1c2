"""Cells to typed columns with roles."""
