"""Numerical tests of the paper's claims, which can refute them. See docs/background/theorems.md."""
