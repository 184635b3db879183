"""The sampled controller and its C export."""
