"""Every question asked of one scenario, in one report."""
