"""Asks Z3 whether a cell is empty. A proof that uses it says so."""
