"""Two rules for the four-customer route. A rule takes the state and returns the drop."""

CUSTOMERS, STORAGE = 4, 6


def fair_share(s):
    """An equal part of what is on the truck for each customer still to come."""
    room = STORAGE - s.stock[s.stop - 1]
    return min(s.load // (CUSTOMERS - s.stop + 1), room)


def fill_to(s, level):
    """Up to `level`; the last customer takes all that fits."""
    target = STORAGE if s.stop == CUSTOMERS else level
    return min(s.load, max(target - s.stock[s.stop - 1], 0))
