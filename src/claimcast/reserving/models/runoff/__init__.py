"""The run-off model."""
