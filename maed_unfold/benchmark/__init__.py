"""Speed and memory, measured side by side against the cost of the bare matrix products."""
