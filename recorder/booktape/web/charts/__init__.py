"""The measures that the report and the explorer both draw."""
