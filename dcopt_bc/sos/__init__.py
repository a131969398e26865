"""Sum-of-squares programs: as BMIs for the engine, and back as exact identities."""
