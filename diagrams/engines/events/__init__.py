"""What happens between the smooth stretches of a run: switches, and EVENT and STOP blocks."""
