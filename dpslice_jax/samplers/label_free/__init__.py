"""Moving the random measure itself, with the points' labels summed out."""
