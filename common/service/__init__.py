"""Setting up a link, and the driver that Alice's and Bob's services share."""
