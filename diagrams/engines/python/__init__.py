"""Steps a diagram with SciPy: the bdsim engine, and any trace that calls back into Python or is very stiff."""
