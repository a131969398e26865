"""Chooses the polynomials and facts that stand in for elementary functions."""
