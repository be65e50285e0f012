"""An ε, and what it rests on that no run can check. docs/security.md explains each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Guarantee:
    """A round's key is secret and equal except with chance ε, if the assumptions hold."""

    epsilon: float
    assumptions: tuple[str, ...]


ALWAYS = (
    "AES-256, keyed by the operating system, stands in for perfect randomness.",
    "The preshared key behind the tags was secret, and only the messages left either party.",
    "The two bases were exactly conjugate, and detection did not depend on the basis.",
    "Bob measured each signal by itself, with detectors that have no memory.",
)
SINGLE_QUBITS = "Each signal was one qubit, not a laser pulse."
SECRET_KAPPA = "The preshared key behind κ was secret."
PULSES = "The pulses had random phases, and exactly the stated intensities and shares."
SIMULATED = "The simulated channel, which sees every bit, told nobody."
RECORDED = "The recorded bits and bases were random, and unknown to Eve until Bob had measured."
UNKNOWN_BASES = "The bases behind the sifted bits were Z and X half the time each, at both parties."
SIFTED_EARLIER = "The earlier sifting kept every row of equal bases, over an authenticated line."
STUCK_BY_ITSELF = "The runs of equal values that were left out came from the equipment, not Eve."
INTENSITY_ERROR = (
    "The intensities were exact, though their test allowed for an error of {:.3g}% "
    "(--intensity-error)."
)
DEAD_TIME = (
    "All of a party's detectors were held off after any click, or no light of Eve's came in a dead "
    "time. They had no memory beyond the veto."
)
EFFICIENCIES = "The detectors' efficiencies were as stated, at every time, wavelength and mode."
# What each correction of a table rests on.
CORRECTIONS = {"veto": DEAD_TIME, "thinning": EFFICIENCIES}
TIME_TAGS = (
    DEAD_TIME,
    "After the delays, all four detectors of a party had equal timing.",
    "Dark counts were equal within a basis, and fell between the bases as photons do.",
    EFFICIENCIES,
    "Several photons gave Eve no advantage at either splitter, and no detector was blinded.",
    "The files held every click, and the apparatus file came from another run.",
)
UNEQUAL_TIMING = (
    "The detectors' timing, which `qke inspect` shows to differ a little, told Eve nothing."
)
NO_ERRORS = "The two recordings, which show no error, are not copies of one."
FIRST_RELEASE = (
    "Key that version 0.1 made came from fresh qubits in equal bases, and met no relay that held "
    "certificates."
)
