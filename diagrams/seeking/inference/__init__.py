"""Completes what a diagram declares about its loop. No other code guesses a role."""
