"""Running legs and sampling start points, on any back end."""
