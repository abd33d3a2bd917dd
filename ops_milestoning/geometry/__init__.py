"""Collective variables, cells and milestones."""
