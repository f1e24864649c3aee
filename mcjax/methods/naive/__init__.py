"""Regressions that take the reported treatment as true."""
