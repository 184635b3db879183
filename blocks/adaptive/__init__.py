"""The parts of the adaptive Newton scheme: clocked blocks that fit a local model and step on it."""
