"""Branch-and-bound over boxes of variables."""
