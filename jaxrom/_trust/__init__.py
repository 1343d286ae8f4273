"""A run is trusted only when it is like those that were validated."""
