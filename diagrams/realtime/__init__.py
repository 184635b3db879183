"""The sampled controller, with its checkpoints and its live loop."""
