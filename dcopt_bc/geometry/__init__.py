"""Floating-point views of sets. They guide the search, and prove nothing."""
