"""The two ways of running Stan."""
