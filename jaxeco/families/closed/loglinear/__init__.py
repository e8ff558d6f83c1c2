"""The loglinear family. model.py has the mathematics."""
