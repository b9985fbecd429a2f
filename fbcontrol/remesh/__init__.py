"""New meshes, and the transfer of fields between meshes."""

REMESHABLE = {("triangle", 1), ("triangle", 2), ("tetrahedron", 1)}
"""The kinds of cell, with their degree, that can be remeshed."""
