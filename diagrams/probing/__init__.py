"""The tones of the probes, and plans that keep them apart."""
