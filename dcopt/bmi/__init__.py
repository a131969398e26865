"""The compiled problem: sparse, immutable, with products kept as factors."""
