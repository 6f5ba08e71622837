"""Operations for formulas whose steps differ from box to box, although their results do not.

A preconditioner is chosen anew for each box, and counts as a constant there. So a step that reads
it is no function of x: neither its enclosure nor its slope means anything beside those from another
box. Such steps have the trait `PER_BOX`, and a result that follows from them is `SEALED`. No
rewrite has a rule for that operation, so each takes the result whole and never meets the steps.
"""

from jaxopt_bb.graph.operations import Operation
from jaxopt_bb.intervals import forms

CENTRE = Operation("centre", lambda x: x, forms.centre)
MULTIPLIER = Operation("multiplier", forms.multiplier_at, forms.multiplier)
# Its operand is the same function of x for any preconditioner.
SEALED = Operation("sealed", lambda x: x, lambda x: x, lambda *_: [1], cost=0)
