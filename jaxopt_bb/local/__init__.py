"""Local searches, alone and in batches."""
