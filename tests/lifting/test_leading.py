import math
import random
from fractions import Fraction

from jaxopt_bb.lifting.columns import Columns, Row
from jaxopt_bb.lifting.leading import without_mixed_terms

COLUMNS = Columns([-math.inf, -math.inf, 0], [math.inf] * 3, ())


def value(polynomial, point):
    return sum(a * math.prod(point[c] ** p for c, p in m) for m, a in polynomial.items())


def weakened(polynomial, low=-math.inf, high=0):
    return without_mixed_terms(COLUMNS, Row(polynomial, low, high))


def quartic(mixed, scale=1):
    return {((0, 4),): scale, ((1, 4),): Fraction(1, scale), ((0, 2), (1, 2)): mixed}


def test_the_row_is_never_above_the_original_in_exact_arithmetic():
    lots, rows = random.Random(0), 0
    mixed = [((0, 3), (1, 1)), ((0, 2), (1, 2)), ((0, 1), (1, 1), (2, 1)), ((1, 2), (2, 1))]
    for _ in range(200):
        own = {
            ((c, p),): Fraction(lots.randint(-9, 99), 7) or 1 for c, p in ((0, 4), (1, 4), (2, 2))
        }
        own |= {m: Fraction(lots.randint(-30, 30), 11) or 1 for m in lots.sample(mixed, 2)}
        for row in weakened(own):
            rows += 1
            for _ in range(30):
                point = [Fraction(lots.randint(low, 20), 5) for low in (-20, -20, 0)]
                assert value(row.polynomial, point) <= value(own, point)
    assert rows > 50


def test_it_is_tight_whatever_the_units_and_on_either_side():
    own = quartic(-1, scale=10**4)
    (row,) = weakened(own)
    lost = value(own, [1, 10**2]) - value(row.polynomial, [1, 10**2])
    assert 0 <= lost < 1e-4 and all(len(monomial) == 1 for monomial in row.polynomial)
    assert weakened({m: -a for m, a in own.items()}, 0, math.inf) == [row]


def test_no_row_is_added_where_it_would_not_help():
    assert not weakened(quartic(-2)) and not weakened(quartic(5))
    assert not weakened({((0, 3),): 1, ((1, 3),): 1, ((0, 2), (1, 1)): Fraction(-1, 2)})
