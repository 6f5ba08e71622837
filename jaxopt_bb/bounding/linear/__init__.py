"""Linear bounds: a plane under a function on each box, from a line around each of its operations.

`forward` finds the lines, and `backward` substitutes them from an output back to the variables, so
that their errors cancel. Nearly all of that is matrix products. `contractor` uses the planes.
"""
