"""The worker process that a recorder starts to build its sealed segments.

Its arguments are the data folder, the log level, and for each spool its segment and its open descriptor.
"""

import os
import signal
import sys
import threading
import time
from pathlib import Path

from booktape.runtime.startup import load_arrow_for_builds

_INDEXING_SECONDS = 5
"""The next build waits for it. What is left over is indexed after that one."""


def main() -> None:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It logs to the terminal from the background.
    os.nice(10)
    load_arrow_for_builds()

    from booktape.runtime import logs
    from booktape.segments.building import build_outstanding
    from booktape_storage.files.layout import SegmentId

    logs.configure(sys.argv[2])
    spools = {
        SegmentId(int(start), recorder): os.fdopen(int(descriptor), "rb")
        for start, recorder, descriptor in map(str.split, sys.argv[3:])
    }
    _, failures = build_outstanding(Path(sys.argv[1]), stop=stop.is_set, show_progress=False, spools=spools)
    if not stop.is_set():
        # Only now, so that the readers' modules add nothing to a build's memory.
        from booktape.segments.indexing import update_indexes
        from booktape_storage.files.roots import Root

        deadline = time.monotonic() + _INDEXING_SECONDS
        update_indexes(Root(sys.argv[1]), stop=lambda: stop.is_set() or time.monotonic() > deadline)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
