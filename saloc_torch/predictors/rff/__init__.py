"""The paper's learners: random Fourier features, trained by projected gradient descent."""
