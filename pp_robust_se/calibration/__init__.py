"""What a series shows of the meters and the impedances: the faults that it has all along."""
