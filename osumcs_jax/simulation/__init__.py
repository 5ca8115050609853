"""Monte Carlo sweeps: scenarios, the batched runner, and their results."""
