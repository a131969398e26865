"""The searches for a bound on a chance, for a controller, and for a region."""
