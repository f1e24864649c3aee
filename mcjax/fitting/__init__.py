"""From a sample to a method and back to a result, whole or in the groups of `by=`."""
