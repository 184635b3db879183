"""Filters, delays, limits and switches, and the waves that every family of schemes shares."""
