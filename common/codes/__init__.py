"""GF(2) algebra, finite geometries and the entanglement-assisted code."""
