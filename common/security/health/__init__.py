"""Health tests: what a recording's own data can refute of the assumptions behind its key.

No test can show that bits are random. These find equipment that is broken or badly logged.
`suite.py` is the way in. Each test is a pure function that gives its objection or None, in time
linear in the rows.
"""
