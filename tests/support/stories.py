"""Short accounts of what a recording says of one book."""

from support import naive


def story(root, market):
    """Each message's kind and best bid."""
    return [
        (step.kind, step.book and max(step.book.bids, default=None)) for step in naive.steps(root, market)
    ]


def last_book(root, market):
    return [step.book for step in naive.steps(root, market) if step.book][-1]


def checks(root, market):
    return [row["checks"] for row in naive.intervals(root, market)]
