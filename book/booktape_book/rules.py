"""The versions of the rules by which journal records become rows.

Each journal names the rules that it was recorded under, and a build follows them. So its files can be made
again, and verified, by any later release. Only `build --out` applies the latest rules to an old journal.

Code that depends on the version compares it with `FIRST_RULES` or `SECOND_RULES`, so a search for those names
finds it all.
"""

FIRST_RULES = 1

SECOND_RULES = 2
"""They differ from the first in these ways:

- A refresh is joined with the book, which keeps its deeper levels. It used to replace the whole book. So a
  failed cross-check now revokes trust back to the last snapshot that reached the price at fault.
- A snapshot that the venue pushes at the book's own number is compared and joined in the same way.
- Quotes widen the known range. Only a snapshot used to set it.
- Stamps count as late when they lag the venue's times by more than usual.
- Trust in trades ends with `sequence-reset` when the venue starts its trade numbers again.
- Another trade under a known id is stored, and a trade that comes out of order no longer counts as missing.
- A reply with open interest goes to its own table. It used to go to `messages`.
- A poll's reply that cannot be decoded ends trust in what the poll delivers.
- A delisting during a gap gets a `quality` row of its own, which ends that gap.

New kinds of record, such as `halt` and `late`, need no version, because no older journal holds one.
"""

RULES = 3
"""The latest. They differ from the second in these ways:

- Whole books of a fixed depth and without numbers are stored as the changes between them, not as snapshots.
"""
