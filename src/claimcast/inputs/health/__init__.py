"""The readers of health experience, records and age profiles."""
