"""Kept until simulation.py imports provenance."""

from .provenance import design_of

__all__ = ["design_of"]
