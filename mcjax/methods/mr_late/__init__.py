"""MR-LATE (Calvi, Lewbel and Tommasi)."""
