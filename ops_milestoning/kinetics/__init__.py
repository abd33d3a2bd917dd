"""From visits to rates, as plain array code. Never imports OPS."""
