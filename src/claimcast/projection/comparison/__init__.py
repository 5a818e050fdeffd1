"""Rolling comparisons of projection methods."""
