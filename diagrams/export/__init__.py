"""Controllers as code for other systems."""
