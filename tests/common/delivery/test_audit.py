import io
import json
import uuid

from qke.common.delivery.audit import MOST_LABELS, OTHERS, Audit, Entry
from qke.common.log import Log


def test_any_number_of_applications_share_a_bounded_number_of_labels():
    audit = Audit(Log("alice", "text", io.StringIO()))
    for number in range(1000):
        audit.record("draw", Entry(f"app-{number}", "partner", [bytes(16)], [256]))
        audit.refusal(Entry(f"app-{number}"), "status", 400, "no")
    keys, bits, refusals = (
        {sample.labels["application"]: sample.value for sample in family.samples}
        for family in audit.collect()
    )
    assert keys == refusals and len(keys) == MOST_LABELS + 1
    assert (bits["app-0"], bits[OTHERS]) == (256, 256 * (1000 - MOST_LABELS))


def test_a_name_stays_one_value_on_one_line():
    name, key_id = "a'\n\x1b[2J{partner}", uuid.uuid4()
    lines = {}
    for log_format in ("text", "json"):
        audit = Audit(Log("bob", log_format, said := io.StringIO()))
        audit.record("collection", Entry(name, "b", [key_id.bytes], [64]))
        (lines[log_format],) = said.getvalue().splitlines()
    assert lines["text"].isprintable()
    fields = {"application": name, "partner": "b", "key_IDs": [str(key_id)], "sizes": [64]}
    assert json.loads(lines["json"]).items() >= (fields | {"event": "collection"}).items()
