"""A reserve review: a selection for each line, the company's risk, and the roll forward from last time."""
