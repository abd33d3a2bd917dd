"""The OpenMM back end."""
