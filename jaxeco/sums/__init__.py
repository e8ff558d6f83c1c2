"""How a latent is summed out."""
