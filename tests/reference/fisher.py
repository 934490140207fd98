"""Fisher's combination of independent P-values."""

import math
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache


@cache
def combine_product(product, count):
    """Return the probability that `count` uniform variables multiply to at most `product`. It rises with the product.

    With one P-value, or a product of 1, the result is exact. Otherwise it is transcendental, so it equals no alpha
    and 60 digits decide every comparison that a test can make.
    """
    if count == 1 or product == 1:
        return Fraction(product)
    with localcontext(prec=60):
        minus_log = Decimal(product.denominator).ln() - Decimal(product.numerator).ln()
        return product * Fraction(sum(minus_log**power / math.factorial(power) for power in range(count)))


def maximize_over_splits(p_values_by_stratum):
    """Given {share: P-value} for each stratum, the largest combined P-value of each total of the shares."""
    products = {0: Fraction(1)}
    for p_values in p_values_by_stratum:
        before, products = products, {}
        for total, product in before.items():
            for share, p_value in p_values.items():
                products[total + share] = max(product * p_value, products.get(total + share, 0))
    return {total: combine_product(product, len(p_values_by_stratum)) for total, product in products.items()}
