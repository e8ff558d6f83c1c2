"""The occupancy family. model.py has the mathematics, with that of its options beside it."""
