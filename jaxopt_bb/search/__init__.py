"""Branch and bound over boxes, and what it shares with that over simplices.

A step takes a batch of open boxes, cuts them, and bounds the function on each piece. A piece is
closed if its bound shows that it cannot beat the best point by more than the tolerance, and the
others go back among the open boxes. Compiled code keeps those in a `pool` of fixed capacity. When
none is open, the least bound of the closed boxes proves the minimum. Start at `plan`.
"""
