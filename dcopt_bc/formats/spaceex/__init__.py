"""SpaceEx models."""
