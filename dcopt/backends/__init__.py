"""Adapters for SDP solvers. Each imports its solver only when it is first used."""
