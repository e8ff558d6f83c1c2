"""The misidentification family. model.py has the mathematics."""
