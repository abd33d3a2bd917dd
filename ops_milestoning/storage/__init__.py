"""Records in and out of OPS files."""
