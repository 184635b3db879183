"""What stands for the real system: maps, tables, models and the faults of a measurement."""
