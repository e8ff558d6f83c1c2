"""The n_mixture family. model.py has the mathematics, and exact.py and bounded.py its two ways to sum N out."""
