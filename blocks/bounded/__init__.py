"""The parts of the paper's two schemes, whose update rates are bounded."""
