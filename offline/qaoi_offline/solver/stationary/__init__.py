"""The paper's Markov decision process: its solver, its exact evaluation and a textbook check."""
