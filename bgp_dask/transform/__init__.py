"""The operator S = B·D_γ·Π·F_N·D_σ·J on blocks of rows. NumPy and numba only."""
