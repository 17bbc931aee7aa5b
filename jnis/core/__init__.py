"""What everything else stands on: checks, pytrees, compiling, control flow and array kernels."""
