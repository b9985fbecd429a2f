"""New meshes, and the transfer of fields between meshes."""
