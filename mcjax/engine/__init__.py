"""Inference for any moment function, in pure JAX. Nothing here knows a model."""
