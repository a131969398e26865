"""Convex relaxations of a BMI on a box, and the bounds that they prove."""
