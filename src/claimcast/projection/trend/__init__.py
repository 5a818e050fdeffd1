"""`AgeTrend`: a Stan model of the yearly changes in claims by age."""
