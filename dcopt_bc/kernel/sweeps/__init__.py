"""The checker of proofs that follow sets through slices of time. docs/sweeps.md has its rules."""
