"""The linear blend frequency polygon: inversion, fitting and bin widths."""
