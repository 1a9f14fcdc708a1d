import asyncio
import threading

from plantwatch.service.turns import AT_ONCE, in_thread


async def test_stuck_units_do_not_keep_another_from_its_turn():
    free = threading.Event()
    stuck = [asyncio.ensure_future(in_thread(free.wait)) for _ in range(AT_ONCE)]
    await asyncio.sleep(0)
    try:
        assert await asyncio.wait_for(in_thread(sum, (1, 2)), 60) == 3
        assert not any(task.done() for task in stuck)
    finally:
        free.set()
    assert all(await asyncio.gather(*stuck))
