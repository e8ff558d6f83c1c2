"""The verbs that fit models to real data, and the results that they return."""
