"""What every layer shares: argument checks, pytrees of parameters, slots, files and display."""
