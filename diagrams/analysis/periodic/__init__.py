"""The map of one period of a probing loop, and what follows from it: orbits, Floquet exponents and mean motion."""
