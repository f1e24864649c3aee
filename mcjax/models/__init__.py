"""One model a module: moment functions, closed forms and bounds, in pure JAX."""
