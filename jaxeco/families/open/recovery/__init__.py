"""The recovery family. model.py has the mathematics."""
