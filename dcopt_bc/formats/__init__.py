"""Other tools' model files, as the tables of our own problem files."""
