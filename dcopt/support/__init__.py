"""Plumbing that both packages share. It knows nothing of optimisation, and is not public API."""
