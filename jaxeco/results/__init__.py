"""What follows a fit: summaries, warnings, prediction, checks, plots and reports."""
