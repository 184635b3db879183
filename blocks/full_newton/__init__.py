"""The parts of the full Newton scheme."""
