"""`Controller.run`: its loop, its clock and its log."""
