"""The closed family. model.py has the mathematics."""
