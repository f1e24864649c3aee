"""Rows reduced to what the methods read, with weights, clusters and controls carried once."""
