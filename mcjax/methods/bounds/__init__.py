"""The identified set of DiTraglia and García-Jimeno, and the breakdown point."""
