"""Read the structure of a function from its traced code."""
