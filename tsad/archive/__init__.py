"""Private: resumable, parallel and streaming jobs."""
