"""Wirings of blocks into extremum-seeking schemes."""
