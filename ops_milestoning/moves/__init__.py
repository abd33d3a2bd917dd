"""Ensembles, movers, strategies, network and scheme for stock path sampling."""
