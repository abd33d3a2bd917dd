"""The compiled back end for small molecules without a box."""
