"""What a controller needs to run in `float` alone."""
