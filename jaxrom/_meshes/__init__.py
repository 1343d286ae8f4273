"""Meshes of triangles and tetrahedra: reading them, and checking them."""
