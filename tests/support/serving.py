"""Runs an asyncio server in a thread, so that a test can drive it and a real process at once."""

import asyncio
import threading
from contextlib import AsyncExitStack, contextmanager


@contextmanager
def in_background(server):
    """Enter the async context manager `server` in another thread's loop.

    Yields `call(function, *args)`, which runs a function in that loop and returns its result.
    """
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def call(function, *args):
        async def run():
            result = function(*args)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(run(), loop).result(60)

    async def finish():
        await stack.aclose()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    try:
        call(stack.enter_async_context, server)
        yield call
    finally:
        call(finish)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
