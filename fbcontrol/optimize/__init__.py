"""Optimisers, constraints and the derivative check."""
