"""Time enc_keys over a line of three links, on this machine: python scripts/network_latency.py"""

import http.client
import json
import ssl
import statistics
import time

from qke.testing import RunningNetwork

REQUESTS = 300


def main() -> None:
    with RunningNetwork("a-b,b-c,c-d") as network:
        endpoint = network.sites["a"]
        tls = ssl.create_default_context(cafile=endpoint.ca)
        tls.load_cert_chain(endpoint.cert, endpoint.key)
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
        milliseconds = []
        for _ in range(REQUESTS):
            start = time.perf_counter()
            api.request("GET", "/api/v1/keys/d-app/enc_keys")
            answer = json.load(api.getresponse())
            milliseconds.append(1000 * (time.perf_counter() - start))
            if "keys" not in answer:
                raise SystemExit(answer["message"])
    percentiles = statistics.quantiles(milliseconds, n=100)
    print(
        f"One key over three links: median {percentiles[49]:.0f} ms, 99th {percentiles[98]:.0f} ms"
    )


if __name__ == "__main__":
    main()
