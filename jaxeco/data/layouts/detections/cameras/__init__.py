"""Camera records with a table of deployments, cut into occasions."""
