"""The public functions: data → model → engine → result."""
