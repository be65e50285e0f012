"""The paper's tables and figures, and the finite-key rate beside them."""
