"""Subsystems that are enabled or triggered, or have parameters of their own."""
