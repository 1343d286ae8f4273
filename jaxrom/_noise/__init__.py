"""Wiener paths and the time grid."""
