"""Messages, estimation and key extraction. No I/O."""
