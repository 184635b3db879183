"""Records the NumPy code of a block, and turns the record into a CasADi function. Not a public interface."""

from .numpy_rules import array_functions as array_functions  # importing it gives the symbols their rules
