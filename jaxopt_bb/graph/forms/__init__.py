"""Formulas that are recognised by their structure, and get tighter bounds than their steps give."""
