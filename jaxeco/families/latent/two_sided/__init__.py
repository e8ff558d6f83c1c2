"""The two_sided family. model.py has the mathematics."""
