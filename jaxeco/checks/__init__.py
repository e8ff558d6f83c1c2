"""Whether a fit can be trusted: warnings, predictive checks, comparison and averaging."""
