"""The exact checker: with the problem reader, all that a `safe` verdict rests on."""
