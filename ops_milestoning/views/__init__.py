"""Text, plots, the report and exports, drawn from plain data."""
