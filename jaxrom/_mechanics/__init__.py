"""A structure at rest: its equilibrium, and its modes of vibration."""
