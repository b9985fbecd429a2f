"""What is built from several runs: verification, levels, error bars, scenarios and feedback."""
