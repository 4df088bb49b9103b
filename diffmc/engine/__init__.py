"""The engine: joins model, product and sampler, and runs them in chunks."""
