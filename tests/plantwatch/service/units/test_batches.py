import asyncio
import threading
from functools import partial

import pytest

from plantwatch.service.units.batches import Batches


async def test_stuck_units_do_not_keep_another_from_its_turn():
    batches, free = Batches(1), threading.Event()
    stuck = [batches.run(free.wait) for _ in range(3)]
    try:
        assert await asyncio.wait_for(batches.run(partial(sum, (1, 2))), 60) == 3
        assert not any(job.done() for job in stuck)
    finally:
        free.set()
    assert all(await asyncio.gather(*stuck))


async def test_a_result_is_not_held_back_by_a_stuck_job_behind_it():
    batches, free = Batches(1), threading.Event()
    batches.gather = 0.01
    await batches.run(int)
    quick, stuck = batches.run(partial(abs, -1)), batches.run(free.wait)
    try:
        assert await asyncio.wait_for(quick, 60) == 1
    finally:
        free.set()
    await stuck


@pytest.mark.parametrize("gather", [0, 0.01])
async def test_each_job_runs_once_and_gets_its_own_result_or_error(gather):
    batches, ran = Batches(4), []
    batches.gather = gather

    def job(number):
        ran.append(number)
        return 6 // (number % 3)

    jobs = [batches.run(partial(job, number)) for number in range(300)]
    jobs[1].cancel()
    found = await asyncio.gather(*jobs[3:], return_exceptions=True)
    assert all(isinstance(one, ZeroDivisionError) for one in found[::3])
    assert (found[1::3], found[2::3]) == ([6] * 99, [3] * 99)
    await asyncio.gather(*jobs[:3], return_exceptions=True)
    assert sorted(ran) == list(range(300))
