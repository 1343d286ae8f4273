"""The one driver."""
