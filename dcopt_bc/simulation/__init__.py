"""Simulates runs: to find counterexamples, to guide the search, and to plot."""
