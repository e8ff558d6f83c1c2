"""The models, in groups that do not import each other. Each group lists its FAMILIES, by name and class."""
