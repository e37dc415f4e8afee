"""Ways to cover the values of several parameters without running all their combinations."""

METHODS, ROUTES = ("ipm", "uls"), ("as shipped", "small pieces")


def in_turn(values, *others):
    """Return each value once, with the others' values in turn as a counter's digits take theirs."""
    found = []
    for count, value in enumerate(values):
        digits = []
        for other in map(list, others):
            count, digit = divmod(count, len(other))
            digits.append(other[digit])
        found.append((value, *digits))
    return found


def pairwise(first, second, third):
    """Return triples in which any two values meet. The third parameter has the fewest."""
    third = list(third)
    return [
        (a, b, third[(i + j) % len(third)])
        for i, a in enumerate(first)
        for j, b in enumerate(second)
    ]


def half(seeds, choice):
    """Return the first half of the seeds for the first method or route, and else the second."""
    middle = len(seeds) // 2
    return seeds[:middle] if choice in (METHODS[0], ROUTES[0]) else seeds[middle:]
