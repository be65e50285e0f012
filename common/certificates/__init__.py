"""A link's authority, the holders of its certificates, and revocation."""
