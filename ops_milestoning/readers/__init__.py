"""Other tools' files, read into visits and series of CV values."""
