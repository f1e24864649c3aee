"""The LATE with an auxiliary variable (Yanagi 2018)."""
