"""The calls that run diagrams: `simulate` and `sweep`."""
