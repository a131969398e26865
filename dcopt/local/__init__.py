"""Solves an LMI, or follows DC steps to a local optimum of a BMI."""
