"""Simulation engines, their results, and sweeps."""
