"""From a system and a basis to a smaller system."""
