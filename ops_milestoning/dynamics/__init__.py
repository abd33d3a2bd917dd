"""Back ends, which move states with the user's dynamics."""
