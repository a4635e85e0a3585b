"""What a series shows of the meters and the impedances: the errors that it has all along."""
