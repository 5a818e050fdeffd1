"""Piontkowski's model of inflation across small products."""
