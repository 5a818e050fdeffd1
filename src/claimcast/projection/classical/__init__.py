"""Rusam's method and the functional data model."""
