"""What the oracles solve with: the HiGHS wrapper, column generation, limits, caches and draws."""
