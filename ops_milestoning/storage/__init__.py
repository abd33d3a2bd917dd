"""Our records inside OPS files, and readers of other tools' files."""
