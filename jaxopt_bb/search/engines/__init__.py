"""The engines of a portfolio. Each can bound the whole problem by itself."""
