"""The paid-incurred model: the run-off model, extended with case reserves."""
