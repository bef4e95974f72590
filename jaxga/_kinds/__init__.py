"""The kinds of named variable. A new kind is one file here, and an export."""
