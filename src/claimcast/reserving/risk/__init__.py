"""Risk measures of projections: distributions, discounting, the one-year view, totals and margins."""
