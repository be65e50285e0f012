def pytest_addoption(parser):
    parser.addoption("--network-schedules", type=int, default=4, help="bad days to simulate")
    parser.addoption("--network-kills", type=int, default=2, help="SIGKILLs in a real network")
