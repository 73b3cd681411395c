"""The versions of the rules by which journal records become rows.

Each journal names the rules that it was recorded under, and a build follows them. So its files can be made
again, and verified, by any later release. Only `build --out` applies the latest rules to an old journal.
"""

FIRST_RULES = 1
"""A refresh replaces the whole book, only a snapshot sets the known range, and no stamp counts as late."""

RULES = 2
"""The latest."""
