"""Design checks and predicted rates."""
