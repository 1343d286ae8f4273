"""Errors, invariants and bounds."""
