"""The batch simulator: planning work, running it and storing it."""
