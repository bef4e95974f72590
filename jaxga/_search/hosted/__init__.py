"""Steps a search whose points Python evaluates."""
