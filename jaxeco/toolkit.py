"""What a family of your own is made from. docs/own-family.md shows how the pieces fit."""

__all__ = [
    *("IDENTITY", "LOG", "LOGIT", "Arrays", "Family", "Grid", "Parameter", "PopulationSize", "Predictor", "Priors"),
    *("Quantity", "Source", "Study", "Survey", "Variable", "formula", "main_table", "option", "static"),
]
