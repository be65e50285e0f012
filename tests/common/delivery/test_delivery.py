"""Which requests share a draw."""

import asyncio

import pytest

from qke.common.delivery import delivery


def gathered(callers, arriving):
    """The first request is here, and the others come one at a time."""

    async def main():
        wishes, batch = asyncio.Queue(), [0]
        gathering = asyncio.create_task(delivery._gather(wishes, batch, callers))
        for wish in range(1, 1 + arriving):
            await asyncio.sleep(0)
            wishes.put_nowait(wish)
        await asyncio.wait_for(gathering, 60)
        return batch, wishes.qsize()

    return asyncio.run(main())


@pytest.mark.parametrize(("callers", "taken"), [(0, 1), (1, 1), (5, 5), (1000, 64)])
def test_a_draw_waits_for_its_recent_callers_and_no_others(monkeypatch, callers, taken):
    monkeypatch.setattr(delivery, "_GATHERING_SECONDS", 3600)
    assert gathered(callers, arriving=99) == (list(range(taken)), 100 - taken)


def test_callers_who_have_left_do_not_stop_a_draw():
    assert gathered(callers=5, arriving=0) == ([0], 0)
