"""The pieces that families are made of: formulas, priors, parameters and shared sums."""
