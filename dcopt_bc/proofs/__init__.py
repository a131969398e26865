"""Proves single obligations and invariants."""
