"""Results and sweep tables, with their measures, plots and files."""
