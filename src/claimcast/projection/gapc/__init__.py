"""Generalised age-period-cohort models."""
