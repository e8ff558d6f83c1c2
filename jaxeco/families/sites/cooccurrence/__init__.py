"""The cooccurrence family. model.py has the mathematics."""
