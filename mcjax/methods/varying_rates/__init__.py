"""Rates that vary with the instrument (Haider and Stephens 2022)."""
