"""Barrier certificates as sum-of-squares programs."""
