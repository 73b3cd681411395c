"""Seeded input for the kernel, and a run of both kernels on it. `.ci/fuzz` runs it under a sanitizer."""

import random
import sys
from decimal import Decimal

from booktape_book.kernel import plain

NONSENSE = [
    "",
    ".",
    "-",
    "1.",
    ".5",
    "01",
    "00.1",
    "-0",
    "+1",
    "1e",
    "NaN",
    "1_0",
    " 1",
    "1,5",
    "1.2.3",
    "1\0",
]
NONSENSE += ["\u0661", "\ud800", "1e999", "9" * 200, "0." + "0" * 200, 1, 1.5, None, b"1"]
SEQS = [None, 0, 1, 2**63 - 1, 2**63, -(2**63), -(2**63) - 1, True, 1.0, "1"]
NOT_PAIRS = ["12", ["1"], ["1", "2", "3"], {"1": "2", "3": "4"}, None, ()]


def digits(dice, count):
    return "".join(dice.choices(dice.choice(["0123456789", "09", "9", "0"]), k=count))


def any_number(dice, whole_digits, scale):
    """Often at the very edge of what a column holds, or just beyond it."""
    whole = dice.choice([1, 2, 19, 20, 21, whole_digits - 1, whole_digits, whole_digits + 1])
    decimals = dice.choice([0, 1, scale - 1, scale, scale + 1])
    zeros = dice.choice([0, 0, 1, 60 - decimals, 61 - decimals])
    fraction = digits(dice, decimals) + "0" * zeros
    return (
        dice.choice(["", "", "", "-"]) + str(int(digits(dice, whole))) + ("." + fraction if fraction else "")
    )


def respell(dice, text):
    value = Decimal(text)
    return dice.choice([text] * 6 + [f"{value:E}", f"{value:e}", f"{value:.14f}", f"{value:040f}"])


def spoil(dice, text):
    at = dice.randrange(len(text) + 1)
    return dice.choice([dice.choice(NONSENSE), text[:at] + chr(dice.randrange(300)) + text[at:]])


def messages(dice, count):
    """Lists of levels over few prices, so that they set, repeat and remove one another's."""
    tick = Decimal(1).scaleb(-dice.randrange(15))
    prices = [f"{dice.randrange(-5, 300) * tick:f}" for _ in range(dice.choice([5, 200]))]
    prices += [any_number(dice, 24, 14) for _ in range(dice.choice([0, 8]))]
    prices += ["9" * 24 + "." + "9" * 14]
    sizes = ["0", "0.000", "1", "1.50"] * 8 + [any_number(dice, 28, 10) for _ in range(dice.choice([0, 5]))]
    for _ in range(count):
        chosen = dice.choices(prices, k=dice.choice([0, 1, 3, 40]))
        if dice.random() < 0.5:
            chosen.sort(key=Decimal, reverse=dice.random() < 0.5)
        levels = [[respell(dice, price), respell(dice, dice.choice(sizes))] for price in chosen]
        if levels and dice.random() < 0.1:
            level, part = dice.choice(levels), dice.randrange(2)
            level[part] = spoil(dice, level[part])
        levels = list(map(dice.choice([list, tuple]), levels))
        if dice.random() < 0.03:
            levels = dice.choice([dice.choice(NOT_PAIRS), [*levels, dice.choice(NOT_PAIRS)]])
        number = dice.randrange(-1, 60) if dice.random() < 0.98 else dice.choice([7, -7]) * 10**30
        yield levels, respell(dice, dice.choice(prices)), number


def attempt(function, *arguments):
    try:
        return function(*arguments)
    except (ValueError, TypeError, IndexError) as error:
        return type(error)


def outputs(kernel, seed, count=40):
    """All that a kernel returns or raises for the seed's input."""
    dice = random.Random(seed)
    side = kernel.SortedLevels(sign := dice.choice([1, -1]))
    for levels, price, number in messages(dice, count):
        yield (problem := attempt(kernel.vet_levels, [], levels))
        yield (repeats := attempt(side.apply, levels))
        if not isinstance(repeats, bool):  # After an error the book is thrown away.
            side = kernel.SortedLevels(sign)
        yield problem or kernel.join_levels(levels, levels[:1])
        yield attempt(kernel.scaled_price, price), attempt(side.get, price), attempt(side.count_to, price)
        quote = [dice.choice([None, price, price, spoil(dice, price)]) for _ in range(4)]
        yield attempt(kernel.vet_quote, dice.choice(SEQS), *quote)
        yield attempt(side.price_at, number), side.trim(number) if number % 7 == 0 else None
        yield len(side), side.best, side.top(), side.top(number), list(side), kernel.join_levels(side, side)


def assert_kernels_agree(seeds):
    from booktape_book.kernel import compiled

    for seed in seeds:
        for ours, definition in zip(outputs(compiled, seed), outputs(plain, seed), strict=True):
            assert ours == definition, f"seed {seed}: {ours} is not {definition}"


if __name__ == "__main__":
    assert_kernels_agree(range(int(sys.argv[1])))
