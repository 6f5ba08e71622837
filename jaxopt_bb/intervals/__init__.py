"""Enclosures of JAX functions by outward-rounded interval arithmetic."""
