"""What a parameter is: formulas, priors, covariates and blocks."""
