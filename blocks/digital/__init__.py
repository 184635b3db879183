"""Digital blocks, with the timing of the textbooks."""
