"""Solver-neutral conic programs, and the checks on their answers."""
