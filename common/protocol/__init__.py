"""Messages, rounds, sifting, sampling, reconciliation and authentication. No I/O."""
