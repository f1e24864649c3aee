"""The effect itself, given checked rows, a validation table or a second report."""
