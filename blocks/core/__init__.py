"""What every block is written on: the base classes, their contract and the checks of arguments."""
