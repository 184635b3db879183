"""What runs in Python: SciPy's solvers, for the bdsim engine and for untraced or stiff parts, and callbacks."""
