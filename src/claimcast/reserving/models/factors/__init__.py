"""The chain ladder family."""
