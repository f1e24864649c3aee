"""Point estimates under a constant effect and fixed rates."""
