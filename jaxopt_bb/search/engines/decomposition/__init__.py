"""Proofs in many variables, for functions that tie few of them together.

`parts` writes a function as an outer expression of parts that share no variable, and `structure`
chooses a method for each. Small parts are searched `side_by_side`, and narrow ones by
`elimination`. `outer` combines what they find, and what is left is the `remainder`.
"""
