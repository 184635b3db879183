"""Where the smooth stretches of a run end: at switches, and where EVENT and STOP blocks fire."""
