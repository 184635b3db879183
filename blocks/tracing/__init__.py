"""Turns the NumPy code of a block into a list of scalar operations. Not a public interface."""

from . import numpy_rules as numpy_rules  # importing it gives the symbols their rules
