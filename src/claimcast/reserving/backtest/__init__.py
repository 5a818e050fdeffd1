"""Scoring reserving models against later payments."""
