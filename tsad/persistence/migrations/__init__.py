"""What earlier releases stored, as today's. No file outside this folder knows of an old format."""
