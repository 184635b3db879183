"""Frequency plans, design checks and predicted rates."""
