"""The parts of the classical schemes, which add a probe to their estimate."""
