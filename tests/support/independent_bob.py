"""A Bob for `improved`, written from docs/protocol.md and its links. He imports nothing from qke.

He serves one connection on a new link, keeps his pools in memory, and prints each round's outcome.

python independent_bob.py BOBS_FOLDER PRESHARED_FILE SEED_BITS CODE.npz KEY_FILE
"""

import asyncio
import hmac
import json
import math
import os
import sqlite3
import ssl
import sys
import tomllib
from bisect import bisect_left
from contextlib import closing, suppress
from pathlib import Path

import msgpack
import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.poly1305 import Poly1305
from ldpc import BpDecoder
from scipy.signal import fftconvolve
from scipy.stats import entropy, hypergeom
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

VERSION = 3
LARGEST_FRAME = 2**25 + 2**16
POOLS = ("tags", "kappa", "alice", "bob")


def encode(kind, **fields):
    return msgpack.packb({"version": VERSION, "type": kind, **fields})


def pack(bits):
    return np.packbits(np.ravel(bits).astype(np.uint8), bitorder="little").tobytes()


def unpack(data, *shape):
    count = int(np.prod(shape))
    assert len(data) == -(-count // 8)
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count, bitorder="little").reshape(
        shape
    )


def times(left, right):
    return (left.astype(np.float32) @ right.astype(np.float32) % 2).astype(np.uint8)


class Stream:
    def __init__(self, seed):
        self.read = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor().update

    def below(self, limit, size):
        """A uniform number under `limit`, from words of `size` bytes."""
        whole = 256**size
        while True:
            product = int.from_bytes(self.read(bytes(size)), "little") * limit
            if product % whole >= whole % limit:
                return product // whole


def shuffle(bits, seed):
    stream, size, groups, count = Stream(seed), len(bits), np.zeros(len(bits), int), 1
    while size > 1024 * count:
        words = -(-size // 64)
        tails = 1 - unpack(stream.read(bytes(8 * words)), 64 * words)[:size].astype(int)
        order = np.argsort(tails, kind="stable")
        bits, groups, count = bits[order], (groups + count * tails)[order], 2 * count
    shuffled = []
    for group in np.split(bits, np.cumsum(np.bincount(groups))[:-1]):
        group = group.tolist()
        for i in range(len(group)):
            j = stream.below(i + 1, 2)
            group[i], group[j] = group[j], group[i]
        shuffled += group
    return np.array(shuffled, np.uint8)


def sample_last(bits, seed, block_bits):
    stream, picked = Stream(seed), np.zeros(len(bits), bool)
    for i in range(block_bits, len(bits)):
        j = stream.below(i + 1, 4)
        picked[i if picked[j] else j] = True
    return np.concatenate([bits[~picked], bits[picked]])


def needed_bits(bound, n, blocks, kept, k, x):
    """The left side of the rule."""
    t, size = (bound["epsilon"] - 2**-77) ** 2 / 12, blocks * n
    w = (
        bisect_left(range(size + 1), True, key=lambda W: hypergeom.cdf(x, size + k, W + x, k) <= t)
        - 1
    )
    if bound["shuffled"] and kept < blocks:
        drawn, chance = hypergeom(size, w, kept * n), t / (blocks * math.comb(blocks, kept))
        w = bisect_left(range(w), True, key=lambda most: drawn.sf(most) <= chance)
    rate = min(w / (kept * n), 0.5)
    return math.ceil(kept * n * entropy([rate, 1 - rate], base=2) + 2 * blocks - math.log2(t))


def spread(z, kappa, seed):
    sums = fftconvolve(seed.astype(float), kappa.astype(float), "valid")
    return z ^ np.concatenate([kappa, (np.rint(sums) % 2).astype(np.uint8)])


class Code:
    def __init__(self, path):
        matrices = np.load(path)
        self.H, self.H1p, self.E1 = (matrices[name] for name in ("H", "H1p", "E1"))
        self.n, (self.m, width) = self.H.shape[1], self.E1.shape
        self.c = width - self.n
        self.expand = self._sums_that_give(self.H, self.H1p[:, : self.n])

    @staticmethod
    def _sums_that_give(wanted, rows):
        """M with M·rows = wanted. Each row is one integer, with its history in the low bits."""
        count, pivots = len(rows), {}

        def reduced(row, history):
            value = int.from_bytes(pack(row), "little") << count | history
            while value.bit_length() in pivots:
                value ^= pivots[value.bit_length()]
            return value

        for index, row in enumerate(rows):
            if (value := reduced(row, 1 << index)) >> count:
                pivots[value.bit_length()] = value
        size = -(-count // 8)
        return np.array([unpack(reduced(row, 0).to_bytes(size, "little"), count) for row in wanted])

    def correct(self, blocks, syndromes, qber):
        """The corrected blocks, and which of them have Alice's syndrome."""
        difference = times(self.expand, syndromes ^ times(self.H1p[:, : self.n], blocks))
        decoder = BpDecoder(
            self.H,
            error_rate=max(qber, 1e-3),
            max_iter=50,
            input_vector_type="syndrome",
            bp_method="product_sum",
        )
        errors = np.array([decoder.decode(column.copy()) for column in difference.T], np.uint8).T
        return blocks ^ errors, (times(self.H, errors) == difference).all(axis=0)


class Aborted(Exception):
    """Its arguments are the reason and the detail, or none if the abort was Alice's."""


class Round:
    def __init__(self, bob, number):
        self.bob, self.number = bob, number
        self.inbox, self.frames = asyncio.Queue(), []

    async def send(self, kind, **fields):
        self.frames.append(frame := encode(kind, round=self.number, **fields))
        await self.bob.alice.send(frame)

    async def hear(self, kind):
        message = msgpack.unpackb(frame := await self.inbox.get())
        if message["type"] == "abort":
            raise Aborted
        assert message["type"] == kind, (message["type"], kind)
        self.frames.append(frame)
        return message

    async def run(self):
        try:
            outcome = await self.steps()
        except Aborted as aborted:
            outcome = {"outcome": "aborted"}
            if aborted.args:
                await self.send("abort", reason=aborted.args[0], detail=aborted.args[1])
        print(json.dumps({"round": self.number} | outcome), flush=True)

    async def steps(self):
        proposal, code = await self.hear("proposal"), self.bob.code
        terms = proposal["terms"]
        if terms["protocol"] not in ("calibration", "improved"):
            raise Aborted("refused", "this Bob knows only improved")
        await self.send("acceptance")
        sifted = await self.sift(proposal["raw"])
        count, bound = terms.get("blocks", 0), terms.get("bound")
        if len(sifted) < code.n * count + terms.get("sample_bits", 1):
            raise Aborted("too_few_sifted", "too few bits are left")
        sample = await self.hear("sample")
        if bound and not bound["shuffled"]:
            ordered = sample_last(sifted, sample["seed"], code.n * count)
        else:
            ordered = shuffle(sifted, sample["seed"])
        blocks, his = np.split(ordered, [code.n * count])
        await self.send("sample_reply", bits=pack(his))
        errors = int((his != unpack(sample["bits"], len(his))).sum())
        if terms["protocol"] == "calibration":
            if "seal" in (ending := await self.hear("calibrated")):
                assert ending["seal"] == self.bob.seal(self.bob.name, ending)
            return {"outcome": "calibrated"}
        if errors > terms["threshold"] * len(his):
            raise Aborted("too_many_errors", "the sample has too many errors")
        blocks, positions = await self.reconcile(
            blocks.reshape(code.n, count), errors / len(his), terms["mu"]
        )
        kept = blocks.shape[1]
        needed = bound and needed_bits(bound, code.n, count, kept, len(his), errors)
        if bound:
            if needed > kept * code.c:
                raise Aborted("too_many_errors", "the rule fails")
            seed = unpack((await self.hear("spread"))["seed"], (code.m - terms["mu"]) * kept - 1)
        offset, kappa = self.bob.claim("kappa", code.c * kept)
        mixed = times(code.H1p[len(code.H1p) - code.c :, : code.n], blocks) if bound else kappa
        whole = times(code.E1, np.vstack([blocks, mixed.reshape(code.c, kept)]))
        key = np.delete(whole, positions, axis=0).ravel()
        await self.commit(spread(key, kappa, seed) if bound else key, offset, len(kappa))
        return {"outcome": "committed", "bound": bound, "needed_bits": needed}

    async def sift(self, raw):
        count = raw["count"]
        bases = np.random.default_rng().random(count) >= raw["z_basis"]
        outcomes = await self.bob.measure(raw["batch"], count, pack(bases))
        detected = np.ones(count, bool)
        if outcomes["detected"] is not None:
            detected = unpack(outcomes["detected"], count) == 1
        await self.send(
            "measured", nonce=os.urandom(16), sent=outcomes["sent"], detected=int(detected.sum())
        )
        kept = detected & (unpack((await self.hear("bases"))["bases"], count) == bases)
        await self.send("kept", kept=pack(kept))
        return unpack(outcomes["bits"], count)[kept]

    async def reconcile(self, blocks, qber, mu):
        """The blocks that pass, and the rows of their key that were compared."""
        code = self.bob.code
        syndromes = unpack((await self.hear("syndromes"))["bits"], len(code.H1p), blocks.shape[1])
        blocks, decoded = code.correct(blocks, syndromes, qber)
        await self.send("decoded", nonce=os.urandom(16), blocks=pack(decoded))
        if not decoded.any():
            raise Aborted("syndrome_check", "no block decoded")
        blocks, check = blocks[:, decoded], await self.hear("check")
        his = times(code.E1[check["positions"], : code.n], blocks)
        passed = (his == unpack(check["bits"], mu, blocks.shape[1])).all(axis=0)
        await self.send("passed", blocks=pack(passed))
        if not passed.any():
            raise Aborted("mu_check", "no block passed")
        blocks = blocks[:, passed]
        if mu < 16:
            hers = (await self.hear("round_check"))["digest"]
            text = (
                b"qke round check"
                + self.bob.name
                + self.number.to_bytes(8, "little")
                + pack(blocks)
            )
            if hers != hmac.digest(self.bob.secret, text, "sha256")[:4]:
                raise Aborted("authentication", "the blocks differ")
        return blocks, check["positions"]

    async def commit(self, key, kappa_offset, kappa_bits):
        bob = self.bob
        tag_offset, tag_keys = bob.claim("tags", 512)
        # Replace what the round spends, and give applications the rest.
        rest = len(key) - kappa_bits - 512
        shares = {"tags": 512, "kappa": kappa_bits, "alice": rest // 2, "bob": rest - rest // 2}
        await self.send("ready", tag_offset=tag_offset, kappa_offset=kappa_offset, shares=shares)
        parts = [bob.name, *self.frames, pack(key)]
        covered = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
        Poly1305.verify_tag(pack(tag_keys[:256]), covered, (await self.hear("tag"))["tag"])
        for pool, piece in zip(
            POOLS, np.split(key, np.cumsum(list(shares.values()))[:-1]), strict=True
        ):
            bob.pools[pool] = np.concatenate([bob.pools[pool], piece])
        bob.keys.append(key)
        await self.send("commit", tag=Poly1305.generate_tag(pack(tag_keys[256:]), covered))


class Bob:
    def __init__(self, folder, preshared, seed_bits, code):
        self.folder, self.code, self.keys = folder, code, []
        self.config = tomllib.loads((folder / "config.toml").read_text())
        with closing(sqlite3.connect(folder / "keys.db")) as store:
            books = json.loads(store.execute("SELECT json FROM books").fetchone()[0])
        self.link, self.secret = books["link"], bytes.fromhex(books["secret"])
        bits = unpack(preshared, 8 * len(preshared))
        self.pools = {
            "tags": bits[:-seed_bits],
            "kappa": bits[-seed_bits:],
            "alice": bits[:0],
            "bob": bits[:0],
        }
        self.claimed, self.batches = dict.fromkeys(POOLS, 0), {}

    def claim(self, pool, count):
        offset = self.claimed[pool]
        self.claimed[pool] += count
        return offset, self.pools[pool][offset : offset + count]

    def seal(self, context, message):
        return hmac.digest(
            self.secret, context + msgpack.packb(message | {"seal": bytes(32)}), "sha256"
        )

    def tls(self, side):
        context = ssl.SSLContext(side)
        context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_3, ssl.CERT_REQUIRED
        context.load_verify_locations(self.folder / self.config["ca"])
        context.load_cert_chain(
            *(self.folder / self.config[key] for key in ("certificate", "private_key"))
        )
        return context

    async def measure(self, batch, count, bases):
        answer = self.batches[batch] = asyncio.Future()
        await self.channel.send(encode("measure", batch=batch, count=count, bases=bases))
        if (outcomes := await answer)["type"] != "outcomes":
            raise Aborted("channel_lost", outcomes["detail"])
        return outcomes

    async def greet(self):
        hello, nonce = msgpack.unpackb(await self.alice.recv()), os.urandom(16)
        assert (hello["version"], hello["ledger"]["link"]) == (VERSION, self.link)
        assert hmac.compare_digest(hello["seal"], self.seal(b"", hello))
        refill = {"number": 0, "added": [], "moves": [], "switch": None}
        ledger = {
            "link": self.link,
            "last_commit": 0,
            "pending": [],
            "heads": self.claimed,
            "refill": refill,
            "added": [],
        }
        fields = {"seal": b"", "nonce": nonce, "ledger": ledger, "last_tag": b""}
        fields["seal"] = self.seal(hello["nonce"], msgpack.unpackb(encode("welcome", **fields)))
        await self.alice.send(encode("welcome", **fields))
        self.name = hello["nonce"] + nonce

    async def converse(self):
        await self.greet()
        rounds = {}
        async with asyncio.TaskGroup() as tasks:
            with suppress(ConnectionClosed):
                async for frame in self.alice:
                    if (number := msgpack.unpackb(frame)["round"]) not in rounds:
                        rounds[number] = Round(self, number)
                        tasks.create_task(rounds[number].run())
                    rounds[number].inbox.put_nowait(frame)

    async def run(self):
        calls, over = asyncio.Queue(), asyncio.Event()

        async def answer(connection):
            subject = dict(
                pair[0] for pair in connection.transport.get_extra_info("peercert")["subject"]
            )
            assert subject["organizationalUnitName"] == "alice"
            calls.put_nowait(connection)
            await over.wait()

        async def hear_channel():
            async for frame in self.channel:
                message = msgpack.unpackb(frame)
                self.batches.pop(message["batch"]).set_result(message)

        host, port = self.config["listen"].rsplit(":", 1)
        options = {"compression": None, "max_size": 2 * LARGEST_FRAME}
        async with (
            connect(
                f"wss://{self.config['channel']}/",
                ssl=self.tls(ssl.PROTOCOL_TLS_CLIENT),
                proxy=None,
                **options,
            ) as self.channel,
            serve(answer, host, port, ssl=self.tls(ssl.PROTOCOL_TLS_SERVER), **options),
        ):
            hearing = asyncio.create_task(hear_channel())
            try:
                self.alice = await calls.get()
                await self.converse()
            finally:
                over.set()
                hearing.cancel()


if __name__ == "__main__":
    folder, preshared, seed_bits, code, key_file = sys.argv[1:]
    bob = Bob(Path(folder), Path(preshared).read_bytes(), int(seed_bits), Code(code))
    asyncio.run(bob.run())
    assert not any(name.partition(".")[0] == "qke" for name in sys.modules)
    Path(key_file).write_bytes(pack(np.concatenate(bob.keys)))
