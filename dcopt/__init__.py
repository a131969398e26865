"""Bilinear matrix inequalities by difference-of-convex programming and branch-and-bound."""
