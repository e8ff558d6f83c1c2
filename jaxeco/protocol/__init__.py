"""What a family is, and how it meets a model file, a design or a user's own code."""
