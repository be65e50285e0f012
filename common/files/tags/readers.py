"""Whether a file holds time tags, and which reader it needs."""

from pathlib import Path

from qke.common.files.apparatus import Detectors
from qke.common.files.npy import NPY_MAGIC
from qke.common.files.recordings.readers import is_text
from qke.common.files.tags.array_tags import open_array_tags
from qke.common.files.tags.tag_file import TagFile
from qke.common.files.tags.text_tags import TextTags, find_tag_layout
from qke.common.files.text import HEAD_BYTES, open_unpacked


def open_tags(path: Path, detectors: Detectors) -> TagFile | None:
    """None if the file is some other kind of recording."""
    stated, window = detectors.columns, detectors.window
    with open_unpacked(path) as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(NPY_MAGIC):
        return open_array_tags(path, stated, window is not None, window)
    if is_text(head) and (layout := find_tag_layout(path, stated, window is not None)):
        return TextTags(path, layout, window)
    return None
