"""The multistate family. model.py has the mathematics."""
