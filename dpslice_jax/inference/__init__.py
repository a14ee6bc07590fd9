"""The host side: checking input, starting chains, running chunks and growing the padding."""
