"""The worker process that a recorder starts to build its sealed segments."""

import os
import signal
import sys
import threading
from pathlib import Path

from booktape.runtime.startup import load_arrow_without_pandas


def main() -> None:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    os.nice(10)
    load_arrow_without_pandas()

    from booktape.runtime import logs
    from booktape.segments.building import build_outstanding

    logs.configure(sys.argv[2])
    _, failures = build_outstanding(Path(sys.argv[1]), stop=stop.is_set, show_progress=False)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
