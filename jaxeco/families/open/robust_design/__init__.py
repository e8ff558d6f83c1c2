"""The robust_design family. model.py has the mathematics."""
