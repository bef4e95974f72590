"""The checkpoint file, its versions and its migrations."""
