"""What the oracles solve with: the HiGHS wrapper, column generation and limits."""
