"""Files, formulas, validation and example data. Yields arrays."""
