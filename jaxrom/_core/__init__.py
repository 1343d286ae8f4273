"""Helpers that know nothing of equations."""
