"""From journal records to table rows, with no I/O: the one path that recording, import and build share."""

from booktape.pipeline.outputs import Observer, RowSink
from booktape.pipeline.pipeline import Pipeline
from booktape.pipeline.state import SavedState

__all__ = ["Observer", "Pipeline", "RowSink", "SavedState"]
