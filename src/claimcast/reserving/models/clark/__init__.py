"""Clark's growth curves, fitted by maximum likelihood."""
