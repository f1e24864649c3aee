"""One folder a method: its mathematics in pure modules, its formula function in `api.py`."""
