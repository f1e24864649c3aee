"""Compiling, and the cache of compiled programs."""
