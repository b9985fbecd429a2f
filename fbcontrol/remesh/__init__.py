"""New, finer and coarser meshes, changes of topology, and the transfer between meshes."""

REMESHABLE = {("triangle", 1), ("triangle", 2), ("tetrahedron", 1)}
"""The kinds of cell, with their degree, that can be remeshed."""
