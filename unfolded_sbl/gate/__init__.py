"""The one gate: it checks what the user gives and knows, and makes a batch with white noise."""
