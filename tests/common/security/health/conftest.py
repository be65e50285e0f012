def pytest_addoption(parser):
    parser.addoption("--sound-recordings", type=int, default=0, help="to count false alarms in")
