"""Ways to write a quadratic part as a difference of psd-convex functions."""
