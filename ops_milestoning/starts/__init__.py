"""Start points, drawn with a back end."""
