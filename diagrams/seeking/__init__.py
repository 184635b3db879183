"""`Diagram`, the roles that its blocks and signals play in a seeking loop, and the edits that keep them."""
