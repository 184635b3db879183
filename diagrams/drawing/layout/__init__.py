"""From what each block has to show to where it stands and how its wires run."""
