"""Validated data, as the models take them. Nothing here reads a file."""
