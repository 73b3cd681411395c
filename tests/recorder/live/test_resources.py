import asyncio

from booktape.live.resources import Resources


async def test_a_task_whose_timeout_expires_at_the_stop_is_cancelled_too():
    resources, timeout = Resources(None, None, None, None, asyncio.Event()), asyncio.timeout(None)

    async def work():
        try:
            async with timeout:
                await asyncio.Event().wait()
        except TimeoutError:
            await asyncio.Event().wait()

    task = resources.spawn(work())
    await asyncio.sleep(0)
    timeout.reschedule(0)
    await asyncio.sleep(0)
    assert task.cancelling()

    async with asyncio.timeout(5):
        await resources.cancel_all()

    assert task.cancelled()
