"""The averaged system of a diagram: its runs, its equilibrium, and maps of where it converges."""
