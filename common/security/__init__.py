"""The arithmetic of secrecy: parameter estimation and the finite-key length."""
