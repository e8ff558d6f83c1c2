"""The community family. model.py has the mathematics."""
