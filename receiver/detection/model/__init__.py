"""The model that all stages share, Σ = noise + background + Σₙ γₙ·aₙ·aₙᴴ, and what it leaves of a block."""
