"""Tracing a diagram and stepping it, in Python or as native code."""
