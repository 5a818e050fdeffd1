"""Studies of how far the assumptions decide the answer."""
