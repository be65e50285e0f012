"""The sizes that a party accepts from its user or its peer."""

MAX_QUBITS = 1 << 28
MAX_ROUND_BITS = 50_000_000
MAX_MU = 256
# The tags' forgery probability is stated for transcripts up to this size.
MAX_TRANSCRIPT_BYTES = 1 << 29
# A frame on the classical link holds at most one bit a qubit; one to or from the channel, two.
MAX_LINK_FRAME = MAX_QUBITS // 8 + (1 << 16)
MAX_CHANNEL_FRAME = 2 * MAX_LINK_FRAME
MAX_LIST = 1 << 16
# Of a folder: the files that Bob lists at once, and the short recordings that wait to be joined.
MAX_FILES, MAX_PIECES = 4096, 256
# A recording with more has a fault that runs through all of it.
MAX_STUCK_STRETCHES = 1000
# Rounds in flight at once.
WINDOW = 16
MAX_INTENSITY_ERROR = 0.5
MIN_EPSILON = 1e-20
# A bit's chance of being in a finite-key sample is a multiple of one in this many.
TEST_RATE_STEPS = 1 << 12
