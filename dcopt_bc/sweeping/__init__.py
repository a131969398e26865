"""Chooses the slices, splits and claims of a sweep."""
