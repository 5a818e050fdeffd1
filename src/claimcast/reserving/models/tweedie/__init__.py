"""Tweedie models of increments."""
