"""The feedback loops of a diagram, as the checks and the predicted rates see them."""
