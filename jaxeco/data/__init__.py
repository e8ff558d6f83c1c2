"""Files and DataFrames to checked surveys with labels. NumPy and pandas only."""
