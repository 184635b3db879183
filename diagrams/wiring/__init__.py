"""Wiring by name, the flat `Model` of a diagram, and the workarounds for bdsim."""
