"""Figures and pages. They read results and estimate nothing."""
