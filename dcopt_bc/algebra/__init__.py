"""Exact polynomial and linear algebra for the search."""
