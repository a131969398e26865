"""The safety problem in exact arithmetic, and its reader."""
