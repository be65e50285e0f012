"""From time tags to pairs of clicks: cleaning, the clocks, pairing and their tests. No I/O."""
