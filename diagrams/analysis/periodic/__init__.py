"""The periodic orbit of a probing loop, and its Floquet exponents."""
