"""Reads and writes BMI files."""
