"""The best that any scheduler could have done on one run, had it known the run in advance."""
