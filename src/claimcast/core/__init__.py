"""What every part uses: errors, checks, seeds, provenance, parallel work, atomic writes and messages."""
