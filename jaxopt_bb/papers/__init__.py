"""The methods of the papers, other than the simplicial one and conjugate gradients."""
