"""Stored proposals: the file format, its checks, and the types that only older files hold."""
