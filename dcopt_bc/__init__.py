"""Exact safety proofs for polynomial ODEs and hybrid systems."""
