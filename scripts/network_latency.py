"""Time enc_keys over a line of three links, on this machine: python scripts/network_latency.py"""

import http.client
import json
import statistics
import time

from qke.testing import RunningNetwork

# A store that is not busy empties its log in every commit, so a lone request takes longer.
CASES = (("back to back", 300, 0.0), ("0.5 s apart", 30, 0.5))


def main() -> None:
    with RunningNetwork("a-b,b-c,c-d") as network:
        endpoint = network.sites["a"]
        tls = endpoint.ssl_context()
        api = http.client.HTTPSConnection(endpoint.url.removeprefix("https://"), context=tls)
        # Until their pools are full, the links take all of this machine's cores.
        while True:
            api.request("GET", "/api/v1/keys/d-app/status")
            status, heard = json.load(api.getresponse()), len(network.events)
            time.sleep(2)
            if status["stored_key_count"] == status["max_key_count"] and heard == len(
                network.events
            ):
                break
        for name, requests, pause in CASES:
            milliseconds = []
            for _ in range(requests):
                time.sleep(pause)
                start = time.perf_counter()
                api.request("GET", "/api/v1/keys/d-app/enc_keys")
                answer = json.load(api.getresponse())
                milliseconds.append(1000 * (time.perf_counter() - start))
                if "keys" not in answer:
                    raise SystemExit(answer["message"])
            median, longest = statistics.median(milliseconds), max(milliseconds)
            print(f"A key over three links, {name}: median {median:.0f} ms, at most {longest:.0f}")


if __name__ == "__main__":
    main()
