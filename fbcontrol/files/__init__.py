"""Users' files as plain arrays: meshes, geometry scripts, tables and outlines."""
