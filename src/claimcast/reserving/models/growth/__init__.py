"""Hierarchical growth curves."""
