"""The jolly_seber family. model.py has the mathematics."""
