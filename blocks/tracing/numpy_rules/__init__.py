"""What each function of NumPy's does to symbols."""
