"""`Search`: a search that the user drives, and its file."""
