"""The compiled back end for OPS toy engines."""
