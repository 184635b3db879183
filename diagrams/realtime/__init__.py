"""The sampled controller, its guards and checkpoints, and `minimize`."""
