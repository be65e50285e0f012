"""The oracle's own copy of the pools, with the ancestry of each bit."""

from dataclasses import dataclass

# For each bit: it has no ε, it has one, or it had one until a tag without an ε covered it.
UNFIT, FIT, EXPOSED = b"\0", b"\1", b"\3"


@dataclass(frozen=True)
class Stream:
    """Both strings have one byte for each bit."""

    bits: bytes = b""
    marks: bytes = b""

    @classmethod
    def of(cls, bits, is_fit):
        return cls(bits, (FIT if is_fit else UNFIT) * len(bits))

    def __len__(self):
        return len(self.bits)

    def __add__(self, other):
        return Stream(self.bits + other.bits, self.marks + other.marks)

    def __getitem__(self, span):
        return Stream(self.bits[span], self.marks[span])

    def is_fit(self):
        return self.marks.count(FIT) == len(self)

    def fit_bits(self):
        return self.marks.count(FIT)

    def allows(self, labels):
        """Whether a store gives an ε only to bits that were made with one."""
        return not int.from_bytes(labels) & ~int.from_bytes(self.marks)

    def exposing(self, start, stop):
        marks = self.marks[start:stop].replace(FIT, EXPOSED)
        return Stream(self.bits, self.marks[:start] + marks + self.marks[stop:])

    def parted(self):
        """The bits that were made with an ε, and the others, each in their order."""
        pairs = list(zip(self.bits, self.marks, strict=True))
        parts = ([pair for pair in pairs if bool(pair[1]) == side] for side in (True, False))
        return [Stream(*map(bytes, zip(*part, strict=True))) for part in parts]
