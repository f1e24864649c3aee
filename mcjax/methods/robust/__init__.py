"""Tests of the rates, and their inversion (DiTraglia and García-Jimeno 2017)."""
