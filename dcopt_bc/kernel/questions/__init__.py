"""The rules for claims other than safety: a chance, a controller, and a region."""
