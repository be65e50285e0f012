import asyncio
import io

from qke.common.delivery.group_commit import GroupCommit
from qke.common.errors import KeysNotFound
from qke.common.keys.seeding import seed_stores
from qke.common.log import Log
from qke.common.randomness import Randomness


class CountingStream(io.StringIO):
    writes = 0

    def write(self, text):
        self.writes += bool(text)
        return super().write(text)


def test_jobs_share_a_commit_and_a_write_to_the_log_before_any_is_answered():
    store, _ = seed_stores((None, None), Randomness(), 1024, 1024)
    before, said = store.state.writes, CountingStream()
    log = Log("alice", "text", said)

    def work(number):
        if number == 1:
            raise KeysNotFound
        return number

    async def call(group, number):
        await group.do(lambda: work(number), lambda done: log.event("draw", f"job {done}"))
        return store.state.writes - before, said.getvalue().count("job")

    async def main():
        group = GroupCommit(store, log)
        running = asyncio.create_task(group.run())
        calls = [call(group, number) for number in range(3)]
        answers = await asyncio.gather(*calls, return_exceptions=True)
        running.cancel()
        return answers

    first, refused, last = asyncio.run(main())
    assert first == last == (1, 2) and isinstance(refused, KeysNotFound)
    assert said.writes == 1
