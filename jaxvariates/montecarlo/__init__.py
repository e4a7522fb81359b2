"""Expectations by Monte Carlo, with standard errors and unbiased gradients."""
