"""AMPL's .nl files, as described in David M. Gay, "Writing .nl Files" (Sandia, 2005)."""
