"""What `qke inspect` finds in a recording, with both parties' files at hand and no store."""
