"""The everyday blocks that switch: relays, limits, play and friction."""
