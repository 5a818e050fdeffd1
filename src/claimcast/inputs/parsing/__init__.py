"""Role assignment, and the parsers of cells, names and labels."""
