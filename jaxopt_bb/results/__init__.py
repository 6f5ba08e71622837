"""What the entry points return, and the structure in which a point comes back."""
