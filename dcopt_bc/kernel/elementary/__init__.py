"""Elementary functions: their values, their laws, and polynomial problems that stand in for them."""
