"""What is built from several runs: verification, and optimisation over several levels."""
