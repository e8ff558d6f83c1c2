"""The latent_multinomial family. model.py has the mathematics."""
