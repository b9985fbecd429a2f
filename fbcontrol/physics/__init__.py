"""Ready-made equations, written on the public API."""
