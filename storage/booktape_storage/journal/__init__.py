"""The journal: everything that a recorder received, in order. All tables are derived from it."""
