"""Pictures of diagrams and plots of results."""
