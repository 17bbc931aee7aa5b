"""Users' functions and their arguments, made ready for compiled code to call."""
