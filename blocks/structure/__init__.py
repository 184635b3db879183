"""Blocks that change how a part of a diagram is run: solved as an algebraic loop, enabled or triggered."""
