"""Decides what to try, and in which order."""
