"""From forms to compiled kernels: their derivatives, and their cache."""
