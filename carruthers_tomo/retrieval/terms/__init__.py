"""The unknowns, one kind to a file. Each knows its name, prior, columns of the Jacobian and place in a product."""
