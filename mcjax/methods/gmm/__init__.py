"""GMM for the user's own moment function."""
