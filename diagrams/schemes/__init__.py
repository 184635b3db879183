"""The wiring and the default gains of each scheme."""
