"""A network's trusted node. It knows its links only as their ETSI GS QKD 014 client."""
