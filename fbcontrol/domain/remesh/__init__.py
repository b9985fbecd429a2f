"""Remeshing and the transfer of fields, in serial and on plain arrays."""
