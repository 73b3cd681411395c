"""From journal records to table rows, with no I/O: the one path that recording, import and build share."""

from booktape.pipeline.pipeline import Pipeline
from booktape.pipeline.ports import Observer, Rows
from booktape.pipeline.state import State

__all__ = ["Observer", "Pipeline", "Rows", "State"]
