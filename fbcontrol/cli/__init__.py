"""The shared command line."""
