"""A supernodal LDLᵀ factorisation, written as plain loops and run as machine code."""
