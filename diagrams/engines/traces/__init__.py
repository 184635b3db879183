"""The trace of a whole diagram, and the audit that compares it with the blocks' own code."""
