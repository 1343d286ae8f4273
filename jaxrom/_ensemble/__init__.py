"""Monte Carlo made cheap: many paths as one small system, and control variates."""
