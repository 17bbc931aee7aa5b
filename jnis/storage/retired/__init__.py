"""Proposals that files of formats 1 and 2 hold. They draw and give densities; nothing fits them."""
