"""A diagram as a linear system, near one operating point."""
