"""What both engines need to step a run: its schedule, accuracy, progress, output and failures."""
