"""Meshes: reading, named regions, quality, remeshing and transfer."""
