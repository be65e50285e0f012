"""What a user gives with --raw: a table, sifted bits, time tags, or a folder of any of them."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from qke.common.coincidences.recording import TagRecording
from qke.common.coincidences.tables import clicks_of, corrected, has_veto
from qke.common.errors import InputError
from qke.common.files.apparatus import PARTIES, Apparatus, Detectors
from qke.common.files.folder import JOURNAL_NAME, File, Folder
from qke.common.files.recordings import readers
from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.measurements import Measurements
from qke.common.files.recordings.readers import BitOrder, RecordingFormat
from qke.common.files.recordings.spellings import Party
from qke.common.files.tags.readers import open_tags
from qke.common.files.tags.tag_file import TagFile
from qke.common.files.text import file_error
from qke.common.protocol.messages import Correction
from qke.common.protocol.recording_reader import Provenance, RecordingReader
from qke.common.protocol.series import Series


@dataclass(frozen=True)
class RawForm:
    """The flags that say how to read a recording."""

    format: RecordingFormat = "auto"
    bit_order: BitOrder = "big"
    columns: str | None = None
    allow_no_errors: bool = False
    apparatus: Apparatus | None = None

    def detectors(self, party: Party) -> Detectors:
        return self.apparatus.of(party) if self.apparatus else Detectors(party)

    def tag_file(self, path: Path, party: Party) -> TagFile | None:
        may_be_tags = self.format not in ("packed", "table") and not self.columns
        return open_tags(path, self.detectors(party)) if may_be_tags else None

    def holds_both_parties(self, path: Path) -> bool:
        """Of a table."""
        return readers.holds_both_parties(path, self.format, {p: self._choice(p) for p in PARTIES})

    def open(self, path: Path, party: Party, secret: bytes) -> RecordingReader | TagRecording:
        if file := self.tag_file(path, party):
            return TagRecording(file, self.detectors(party))
        return self.read(path, party, secret)

    def read(self, path: Path, party: Party, secret: bytes) -> RecordingReader:
        """A table or sifted bits. The coins that thin a table come from `secret`."""
        detectors = self.detectors(party)
        recording = readers.open_recording(
            path, self.format, self.bit_order, party, self._choice(party)
        )
        provenance = None
        if isinstance(recording, Measurements):
            made: dict[Correction, bool] = {
                "veto": has_veto(detectors),
                "thinning": detectors.is_thinned,
            }
            provenance = Provenance(
                corrections=tuple(name for name, is_made in made.items() if is_made),
                has_apparatus=bool(self.apparatus),
                clicks=clicks_of(recording, detectors),
            )
            try:
                recording = corrected(recording, detectors, secret)
            except InputError as error:
                raise file_error(path, str(error)) from None
        return RecordingReader(recording, path.name, self.allow_no_errors, provenance)

    def _choice(self, party: Party) -> ColumnChoice:
        detectors = self.detectors(party)
        choice = ColumnChoice.parse(self.columns)
        return replace(choice, states=detectors.channels, header=detectors.columns)


def open_raw(
    path: Path, party: Party, form: RawForm, store: Path, secret: bytes
) -> RecordingReader | Series:
    """`store` is the path of the party's key store, and `secret` its link's."""
    read = partial(form.open, party=party, secret=secret)
    if path.is_dir():
        return Series(read, Folder(path, store.with_name(JOURNAL_NAME)))
    opened = read(path)
    if isinstance(opened, RecordingReader):
        return opened
    return Series(lambda _: opened, file=File(path, run="", version=""))
