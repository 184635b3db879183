"""A diagram and its run as one HTML page."""
