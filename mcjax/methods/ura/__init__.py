"""Bounds on the LATE under any misreporting (Ura 2018)."""
