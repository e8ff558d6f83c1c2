"""What a file holds, and a model file to start from."""
