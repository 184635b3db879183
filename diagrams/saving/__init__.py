"""Diagram files. docs/files.md describes the format."""
