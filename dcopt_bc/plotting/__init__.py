"""Phase portraits, and runs against time."""
