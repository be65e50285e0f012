"""The key pools: their store, the commit, recovery, and the guard against reused bits."""
