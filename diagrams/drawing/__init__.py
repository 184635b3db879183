"""Pictures of the block graph."""
