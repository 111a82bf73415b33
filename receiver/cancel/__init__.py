"""Self-interference cancellation: find the delay, choose and fit a model, subtract, and follow the drift."""
