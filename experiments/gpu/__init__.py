"""What can be learned about the searches on a GPU, with one and without."""
