"""Turns the NumPy code of a block into a list of scalar operations. Not a public interface."""
