"""The cjs family. model.py has the mathematics."""
