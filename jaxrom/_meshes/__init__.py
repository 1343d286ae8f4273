"""Finite elements and their meshes: the table of elements, and reading and checking a mesh."""
