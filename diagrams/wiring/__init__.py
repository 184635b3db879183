"""`Diagram` and `Model`, copies and edits of them, and the workarounds for bdsim."""
