"""From health records to a price basis."""
